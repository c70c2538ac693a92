"""A recording as the autoencoder sees it, in frames of filtered time steps; and a latent vector as one integer."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...errors import EcgError, EcgWarning
from ...io.leads import STANDARD_LEADS, arrange_leads
from ...io.recording import Recording, default_leads
from ...signal.conditioning import Conditioned, condition_leads, wavelet_denoise
from ...signal.jit import compiled, compiled_exactly
from ..batching import of_known_unit
from ..vocabulary import RESERVED

_TYPICAL_MV, _PLAUSIBLE_MV = 1.2, (0.05, 20.0)  # the median lead's peak-to-peak size
_CELL_SECONDS, _NEAR_CELLS = 2.0, 2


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


@compiled_exactly
def _normalize(leads: np.ndarray, gaps: np.ndarray, rate: float) -> None:
    """Divide `(leads, steps)`, in place, by the running median of the peak-to-peak size of 2-second cells."""
    length, size = leads.shape[1], int(_CELL_SECONDS * rate)
    cells = -(-max(1, length - int(rate)) // size)  # the last takes what is left
    sizes = np.empty(cells)
    for lead in range(len(leads)):
        for cell in range(cells):
            own = slice(cell * size, (cell + 1) * size if cell + 1 < cells else length)
            y = leads[lead, own]
            sizes[cell] = 0.0 if gaps[lead, own].all() else np.float64(y.max()) - np.float64(y.min())
        for cell in range(cells):
            near = sizes[max(0, cell - _NEAR_CELLS) : cell + _NEAR_CELLS + 1]
            middle, known = np.inf, np.count_nonzero(near > 0)
            for value in near:  # the smallest that over half of those above zero do not exceed
                if np.count_nonzero((near > 0) & (near <= value)) > known // 2:
                    middle = min(middle, value)
            gain = np.float32(1 / middle if known else 1.0)
            for i in range(cell * size, (cell + 1) * size if cell + 1 < cells else length):
                leads[lead, i] *= gain


def filtered_leads(signal: np.ndarray, sampling_rate: float, settings: StepSettings) -> Conditioned:
    """From `(samples, leads)` to `(leads, steps)`. No lead depends on another."""
    leads, gaps = condition_leads(signal, sampling_rate, settings.rate, settings.lowpass, settings.baseline)
    for y in leads if settings.denoise else ():
        y[:] = wavelet_denoise(y)
    if settings.normalize:
        _normalize(leads, gaps, float(settings.rate))
    return Conditioned(leads, gaps)


def _to_millivolts(steps: np.ndarray, recording: Recording) -> None:
    """Time steps cannot leave a size unknown. Where the caller gave it up, they get a typical one, in place."""
    size = float(np.median(np.ptp(steps[:: max(1, len(steps) // 100_000)], axis=0)))
    if not size or _PLAUSIBLE_MV[0] <= size <= _PLAUSIBLE_MV[1]:
        return
    if recording.unit is not None:
        raise EcgError(
            f"The leads span about {size:.3g}, which cannot be mV. Say what the values are with --unit (unit=): "
            "uV or V, or else none, to have them scaled to a typical size."
        )
    steps *= _TYPICAL_MV / size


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
    if not settings.normalize:
        of_known_unit(recording)
    leads, gaps = filtered_leads(_columns(recording, settings.leads), recording.sampling_rate, settings)
    steps = np.ascontiguousarray(leads.T)
    dead = list(compress(settings.leads or (), np.all(gaps, axis=1)))
    if 0 < len(dead) < len(leads):
        warnings.warn(f"Lead {', '.join(dead)} is flat or missing, and was read as zero.", EcgWarning, stacklevel=2)
    if not settings.normalize:
        _to_millivolts(steps, recording)
    return Conditioned(steps, np.all(gaps, axis=0))


def frames(steps: np.ndarray, window: int) -> np.ndarray:
    """A view, `(steps, window, leads)`, of each step with its neighbours; zeros stand beyond the ends."""
    padded = np.zeros((len(steps) + window - 1, steps.shape[1]), steps.dtype)
    padded[window // 2 : window // 2 + len(steps)] = steps
    return np.ndarray(
        (len(steps), window, steps.shape[1]), steps.dtype, padded, 0, (padded.strides[0], *padded.strides)
    )


# An id packs a latent vector by a fixed rule, so it means the same in every call and process. Each number is
# compressed by an inverse hyperbolic sine, which spends the levels on small waves, then rounded.

FIRST_ID = len(RESERVED)
MAX_BITS = 62
# In standard deviations of the latent. Both are part of the saved format.
KNEE, LIMIT = 0.25, 24.0


def levels(bits: int) -> np.ndarray:
    """The value that each code stands for."""
    half = 2 ** (bits - 1)
    return np.sinh(np.arange(-half, half) * (np.arcsinh(LIMIT / KNEE) / half)) * KNEE


@compiled
def _join(codes: np.ndarray, bits: int) -> np.ndarray:
    ids = np.full(len(codes), FIRST_ID, np.int64)
    for i in range(len(codes)):
        for k in range(codes.shape[1]):
            ids[i] += np.int64(codes[i, k]) << (bits * k)
    return ids


def pack(latent: np.ndarray, bits: int) -> np.ndarray:
    """From `(steps, latent_size)` to ids.

    >>> bool(abs(unpack(pack(np.array([[0.5, -2.0]]), 10), 2, 10) - [0.5, -2.0]).max() < 0.02)
    True
    """
    half = 2 ** (bits - 1)
    warped = np.arcsinh(latent / KNEE) * float(half / np.arcsinh(LIMIT / KNEE))
    return _join(np.clip(np.rint(warped) + half, 0, 2 * half - 1).astype(np.int32), bits)


def codes_of(ids: np.ndarray, size: int, bits: int) -> np.ndarray:
    """`(steps, size)`, each from 0 to `2**bits - 1`."""
    return ((ids[:, None] - FIRST_ID) >> (bits * np.arange(size))) & (2**bits - 1)


def unpack(ids: np.ndarray, size: int, bits: int) -> np.ndarray:
    """From ids to `(steps, size)`; zero for reserved ids."""
    return levels(bits)[codes_of(ids, size, bits)].astype(np.float32) * (ids >= FIRST_ID)[:, None]
