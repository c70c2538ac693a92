"""Where a median beat's waves begin and end, over all its leads.

Two opinions are averaged, since their errors differ: the segmenter's, and the time at which the leads together start
or stop moving. The shares and quantiles here were set on LUDB's training side and PTB-XL's.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from ..io.recording import Recording
from ..pipelines.delineation import EcgDelineationPipeline
from ..signal.measurements import Boundaries
from ..signal.median_beat import MEASURING_RATE, MedianBeat, samples
from ..signal.segments import END, KIND, LONGEST_PR, PEAK, QRS, START, P, T, best_path, path_waves

_LONGEST_CYCLE, _SHORTEST_CYCLE, _SHARE_BEFORE_PEAK = 1.25, 0.2, 0.36
_CONTEXT = 0.5  # seconds of the neighbouring cycles that the segmenter sees
_NEAR_PEAK = 0.12  # the beat's own complex peaks within this many seconds of the beat's peak
_QRS_SMOOTHING, _QRS_SEARCH, _QRS_SPEED = 0.004, 0.024, 0.04  # seconds, seconds, and a share of the top speed
_T_SMOOTHING, _T_SEARCH, _T_SPEED = 0.012, (-0.09, 0.05), 0.1
_EARLIEST, _LATEST = 0.25, 0.75  # quantiles over the leads; the very first and last are too often mistakes
_CLEAR_P = 1.5  # in fibrillation a bump before the complex differs from beat to beat as much as it stands out


def _repeated(beat: MedianBeat, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """One cycle with more of itself on each side, and each sample's time from the peak."""
    size = samples(max(_SHORTEST_CYCLE, np.fmin(beat.rr, _LONGEST_CYCLE)))
    before = round(_SHARE_BEFORE_PEAK * size)
    cycle = beat.signal[beat.peak - before :][:size, columns]
    steps = np.arange(size)
    for lead in cycle.T:
        known = np.isfinite(lead)
        lead[:] = np.interp(steps, steps[known], lead[known])
    cycle -= np.outer(steps / size, cycle[-3:].mean(axis=0) - cycle[:3].mean(axis=0))
    around = np.arange(-samples(_CONTEXT), size + samples(_CONTEXT))
    return cycle[around % size], (around - before) / MEASURING_RATE


def _segmented(logits: np.ndarray, rate: float, first_time: float) -> Boundaries:
    """The boundaries of the middle cycle in one set of the segmenter's scores."""
    waves = path_waves(best_path(logits), np.zeros(len(logits)), rate)
    kinds = [None, *waves[:, KIND], None]
    times = first_time + waves / rate
    for i in np.flatnonzero((waves[:, KIND] == QRS) & (np.abs(times[:, PEAK]) < _NEAR_PEAK)):
        before, after = kinds[i], kinds[i + 2]
        conducted = before == P and times[i, START] - times[i - 1, END] < LONGEST_PR
        p_on, p_off = times[i - 1, [START, END]] if conducted else (np.nan, np.nan)
        return Boundaries(p_on, p_off, times[i, START], times[i, END], times[i + 1, END] if after == T else np.nan)
    return Boundaries()


def _speed(signal: np.ndarray, smoothing: float) -> np.ndarray:
    return np.linalg.norm(gaussian_filter1d(signal, smoothing * MEASURING_RATE, axis=0, order=1), axis=1)


def _complex_edges(signal: np.ndarray, times: np.ndarray, onset: float, offset: float) -> tuple[float, float]:
    """Near each given edge, the moment that best parts slow samples from fast ones."""
    speed = _speed(signal, _QRS_SMOOTHING)
    threshold = _QRS_SPEED * speed[(times >= onset) & (times <= offset)].max() + np.quantile(speed, 0.25)
    fast = np.log2(np.clip(speed / (threshold + 1e-20), 0.5, 2))
    early, late = (np.abs(times - edge) <= _QRS_SEARCH for edge in (onset, offset))
    return times[early][fast[early].cumsum().argmin()], times[late][fast[late].cumsum().argmax()]


def _t_end(signal: np.ndarray, times: np.ndarray, offset: float) -> float:
    """Near the given end, the moment when the T wave's last slope has nearly died away."""
    near = (times > offset + _T_SEARCH[0]) & (times < offset + _T_SEARCH[1])
    speed, times = _speed(signal, _T_SMOOTHING)[near], times[near]
    steepest = speed[times < offset].argmax()
    fading = speed[steepest:] - speed[steepest:].min()
    return times[steepest + np.argmax(fading <= _T_SPEED * fading[0])]


def _agreed(times: np.ndarray, quantile: float) -> float:
    """A quantile of the leads' opinions, if at least half of them have one."""
    known = times[np.isfinite(times)]
    return float(np.quantile(known, quantile)) if 2 * len(known) >= len(times) else np.nan


def find_boundaries(beat: MedianBeat, columns: Sequence[int], delineation: EcgDelineationPipeline) -> Boundaries:
    """From the leads in `columns`, with the `ecg-delineation` pipeline of `waves`."""
    signal, times = _repeated(beat, columns)
    tokenizer, model = delineation.tokenizer, delineation.model
    ids = np.stack([tokenizer.encode_recording(Recording(lead, MEASURING_RATE, ["lead"])).ids for lead in signal.T])
    with torch.inference_mode():
        logits = model(input_ids=torch.from_numpy(ids).to(model.device)).logits.float().cpu().numpy()
    pooled = _segmented(logits.mean(axis=0), tokenizer.steps.rate, times[0])
    if np.isnan(pooled.qrs_on):
        return pooled
    p_ons, p_offs, _, _, t_offs = np.transpose([_segmented(lead, tokenizer.steps.rate, times[0]) for lead in logits])

    edges = pooled.qrs_on, pooled.qrs_off
    qrs_on, qrs_off = np.mean([edges, _complex_edges(signal, times, *edges)], axis=0)
    p_on = _agreed(p_ons, _EARLIEST)
    p_off = _agreed(p_offs, _LATEST)
    t_off = _agreed(t_offs, _LATEST)
    if np.isfinite(t_off):
        t_off = (t_off + _t_end(signal, times, np.fmin(t_off, pooled.t_off))) / 2
    if not (p_on < min(p_off, qrs_on) and np.fmax.reduce(beat.clarity(p_on, p_off)[columns]) >= _CLEAR_P):
        p_on = p_off = np.nan
    return Boundaries(p_on, min(p_off, qrs_on), qrs_on, qrs_off, t_off)
