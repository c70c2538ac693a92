"""An approximate waveform from wave tokens."""

import numpy as np

from ...errors import EcgError
from ...signal.timing import running_quantile
from ..vocabulary import Vocabulary
from ..wave_shared.bins import Scale
from .fields import WAVE_FIELDS
from .measuring import window_seconds

_UNKNOWN_RR = 0.8  # seconds
_FADE_SECONDS = {"P": 0.02, "QRS": 0.004, "T": 0.06}
_TAIL = 0.7  # seconds after the last beat
LEAD_IN = 0.4  # seconds before the first beat


def rebuild_waveform(
    codes: dict[str, np.ndarray], vocabulary: Vocabulary, sampling_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lay each beat's centroids in their windows. Returns the waveform, and each beat's time in it in seconds.

    `codes` holds one code a beat for each field; -1 where absent.
    """
    settings = vocabulary.settings
    codebooks = vocabulary.under("codebook")
    if "QRS" not in codes:
        raise EcgError("This vocabulary holds no QRS shapes, so no waveform can be rebuilt. Use one with waves.")
    rr = np.full(len(codes["QRS"]), np.nan)
    if not len(rr):
        return np.empty(0, np.float32), np.empty(0)
    if "RR" in codes:
        rr = np.append(np.exp(Scale(*settings["scales"]["RR"]).centres()), np.nan)[codes["RR"]]
    median_rr = np.nan_to_num(running_quantile(rr, 48, 16, 0.5), nan=_UNKNOWN_RR)
    times = LEAD_IN + np.append(0, np.cumsum(np.where(np.isnan(rr), median_rr, rr)[1:]))
    windows = (times[:, None, None] + window_seconds(median_rr)) * sampling_rate
    out = np.zeros(int((times[-1] + _TAIL) * sampling_rate), np.float32)
    for wave, field in enumerate(WAVE_FIELDS):
        if field not in codes:
            continue
        shapes = np.arctanh(np.clip(codebooks[field], -0.999, 0.999)) * settings["limits"][field]
        fade = _FADE_SECONDS[field] * sampling_rate
        for code, (start, stop) in zip(codes[field], windows[:, wave], strict=True):
            if code >= 0:
                # T begins where QRS ends, so it fades out slowly but comes in at once.
                knots = [
                    start - min(fade, _FADE_SECONDS["QRS"] * sampling_rate),
                    *np.linspace(start, stop, shapes.shape[1]),
                    stop + fade,
                ]
                samples = np.arange(max(0, int(knots[0])), min(len(out), int(knots[-1]) + 1))
                out[samples] += np.interp(samples, knots, [0, *shapes[code], 0])
    return out, times
