"""A recording as the autoencoder sees it: filtered time steps, and the frame of neighbours around each."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import EcgError, EcgWarning
from ...io.leads import STANDARD_LEADS, arrange_leads
from ...io.recording import Recording, default_leads
from ...signal.conditioning import Conditioned, condition
from ...signal.denoise import wavelet_denoise
from ...signal.timing import running_quantile

_TYPICAL_MV, _PLAUSIBLE_MV = 1.2, (0.05, 20.0)  # the median lead's peak-to-peak size
_CELL_SECONDS = 2.0


@dataclass(frozen=True)
class StepSettings:
    """The preprocessing that a timestep vocabulary saves.

    Attributes:
        leads: Lead names in order, or None for any single lead.
        rate: Time steps a second.
        lowpass: Cut-off in Hz, or None.
        baseline: Seconds over which the baseline is removed, or None to keep it.
        normalize: Divide by the local beat size, for any gain. Otherwise amplitudes stay in mV.
        denoise: Apply wavelet denoising (bior6.8, 8 levels, soft threshold).
    """

    leads: tuple[str, ...] | list[str] | None = STANDARD_LEADS
    rate: float = 100.0
    lowpass: float | None = None
    baseline: float | None = 1.5
    normalize: bool = False
    denoise: bool = False


def _normalize(y: np.ndarray, gap: np.ndarray, rate: float) -> None:
    """Divide, in place, by the running median of the peak-to-peak size of 2-second cells."""
    starts = np.arange(0, max(1, len(y) - int(rate)), int(_CELL_SECONDS * rate))
    sizes = np.maximum.reduceat(y, starts).astype(float) - np.minimum.reduceat(y, starts)
    sizes[(sizes == 0) | (np.logical_and.reduceat(gap, starts))] = np.nan
    gains = (1 / np.nan_to_num(running_quantile(sizes, 2, 1, 0.5), nan=1.0)).astype(np.float32)
    y *= np.repeat(gains, np.diff(starts, append=len(y)))


def _to_millivolts(steps: np.ndarray) -> None:
    """Rescale, in place, a signal whose size shows that it is not in mV."""
    size = float(np.median(np.ptp(steps[:: max(1, len(steps) // 100_000)], axis=0)))
    if size and not _PLAUSIBLE_MV[0] <= size <= _PLAUSIBLE_MV[1]:
        steps *= _TYPICAL_MV / size
        warnings.warn(
            f"The leads span about {size:.3g}, which cannot be mV, so they were scaled to a typical size. "
            "Findings that rest on voltage, such as hypertrophy, are then unreliable; give the signal in mV.",
            EcgWarning,
            stacklevel=2,
        )


def _columns(recording: Recording, leads: Sequence[str] | None) -> np.ndarray:
    if leads is None:
        return recording.select().signal
    if recording.leads == [str(i) for i in range(len(leads))] == default_leads(len(recording.leads)):
        return recording.signal  # unnamed columns are in the vocabulary's own order
    if recording.leads == [str(i) for i in range(len(recording.leads))]:
        raise EcgError(
            f"The signal has {len(recording.leads)} unnamed leads, but {len(leads)} are needed: {', '.join(leads)}. "
            "Give them in that order, or name the columns with leads=."
        )
    return (
        recording.signal if recording.leads == list(leads) else arrange_leads(recording.signal, recording.leads, leads)
    )


def prepare_steps(recording: Recording, settings: StepSettings) -> Conditioned:
    """`(steps, leads)` at the settings' rate, and where every lead has a gap."""
    leads = [
        condition(x, recording.sampling_rate, settings.rate, settings.lowpass, settings.baseline)
        for x in _columns(recording, settings.leads).T
    ]
    for y, gap in leads:
        if settings.denoise:
            y[:] = wavelet_denoise(y)
        if settings.normalize:
            _normalize(y, gap, settings.rate)
    steps = np.stack([lead.signal for lead in leads], axis=1)
    dead = [name for name, lead in zip(settings.leads or "", leads, strict=False) if lead.gap.all()]
    if 0 < len(dead) < len(leads):
        warnings.warn(f"Lead {', '.join(dead)} is flat or missing, and was read as zero.", EcgWarning, stacklevel=2)
    if not settings.normalize:
        _to_millivolts(steps)
    return Conditioned(steps, np.logical_and.reduce([lead.gap for lead in leads]))


def frames(steps: np.ndarray, window: int) -> np.ndarray:
    """A view, `(steps, window, leads)`, of each step with its neighbours; zeros stand beyond the ends."""
    padded = np.zeros((len(steps) + window - 1, steps.shape[1]), steps.dtype)
    padded[window // 2 : window // 2 + len(steps)] = steps
    return np.lib.stride_tricks.sliding_window_view(padded, window, axis=0).transpose(0, 2, 1)
