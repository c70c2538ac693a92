"""From a raw lead at any rate to a band-limited one at a working rate, with its gaps marked.

Every filter is symmetric and finite, so nothing is delayed and a long signal can be done in blocks.
"""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..io.recording import LazySignal
from .jit import compiled

WORKING_RATE = 125.0  # Hz: the working rate of the detectors and the wave vocabularies
_BASELINE = round(WORKING_RATE)  # half the width of the mean that is taken off: wide enough to leave the ST segment be
_PHASES = 128
_VALUES_AT_ONCE = 250_000  # so many of a span's samples, or else one lead, are copied at a time
_BLOCK_SECONDS = 300.0
_FLAT_SECONDS = 0.5  # a constant run this long is bridged, which removes the step to an amplifier's rail
_FLAT_GAP_SECONDS = 2.5  # ... and this long, is a gap
_DEAD_SECONDS = 2.0  # the same for `resample_span`, which must not look as far ahead
_MISSING_GAP_SECONDS = 0.1  # a run of NaN this long could hide a beat, so it is a gap
_WAVELET_BLOCK, _WAVELET_MARGIN = 2**17, 2**13  # multiples of 2**levels, so that every block sees the same grid
_START, _STOP, _MISSING = range(3)  # the columns of a hole


class Conditioned(NamedTuple):
    """`signal` (float32, zero in gaps) and `gap` (bool), of one shape, at the working rate."""

    signal: np.ndarray
    gap: np.ndarray


class Span(NamedTuple):
    """Part of a recording at the working rate, each `(leads, samples)`. `bridged` is every hole, gap or not."""

    signal: np.ndarray
    gap: np.ndarray
    bridged: np.ndarray


def blocks(length: int, size: int, margin: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield `(low, start, stop, high)`: `start:stop` tile the length, and `low:high` add the margins."""
    for start in range(0, length, size):
        stop = min(start + size, length)
        yield max(0, start - margin), start, stop, min(length, stop + margin)


def to_samples(positions: np.ndarray, rate: float, sampling_rate: float, length: int) -> np.ndarray:
    """Positions at `rate` as indices into a signal of `length` samples at `sampling_rate`."""
    return np.minimum(np.maximum(np.rint(positions * (sampling_rate / rate)), 0), length - 1).astype(np.int64)


def runs(mask: np.ndarray) -> np.ndarray:
    """The `(start, stop)` of each run of True, shaped `(runs, 2)`.

    >>> runs(np.array([True, False, True, True])).tolist()
    [[0, 1], [2, 4]]
    """
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


@lru_cache(maxsize=32)
def _kernels(sampling_rate: float, rate: float, lowpass: float | None) -> np.ndarray:
    """A Kaiser-windowed sinc for each sub-sample phase, `(phases + 1, taps)`."""
    cutoff = min(sampling_rate / 2, rate / 2, lowpass or np.inf)
    half = int(np.ceil(3 * sampling_rate / cutoff / 4)) * 4
    time = (np.arange(1 - half, half + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES) / sampling_rate
    window = np.i0(4 * np.sqrt(np.clip(1 - (time * cutoff / 3) ** 2, 0, None))) * (np.abs(time) * cutoff < 3)
    kernels = np.sinc(2 * cutoff * time) * window
    return (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)


@compiled
def _may_have_holes(x: np.ndarray, flat: int) -> bool:
    """A quick look. A constant run of `flat` samples must cover one whole piece of half that length."""
    size = max(1, flat // 2)
    for start in range(0, len(x), size):
        piece = x[start : start + size]
        change = 0.0
        for i in range(len(piece)):
            change += abs(piece[i] - piece[0])
        if np.isnan(change) or change == np.inf or (change == 0 and len(piece) == size):
            return True
    return False


@compiled
def _find_holes(x: np.ndarray, flat: int) -> list[tuple[int, int, int]]:
    """Runs of missing or constant samples as `(start, stop, samples missing)`, touching runs merged.

    The first begins at 0, and may be empty.
    """
    holes = [(0, 0, 0)]
    if not _may_have_holes(x, flat):
        return holes
    n, i = len(x), 0
    while i < n:
        stop, missing = i + 1, 0
        if not np.isfinite(x[i]):
            missing = 1
        elif i + flat <= n and x[i + flat - 1] == x[i]:
            while stop < n and x[stop] == x[i]:
                stop += 1
        if missing or stop - i >= flat:
            if holes[-1][_STOP] == i:
                holes[-1] = (holes[-1][_START], stop, holes[-1][_MISSING] + missing)
            else:
                holes.append((i, stop, missing))
        i = stop
    return holes


@compiled
def _bridge(x: np.ndarray, flat: int, pad: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a line across each hole and take off the offset. Returns padded float32, and the holes."""
    n = len(x)
    holes = _find_holes(x, flat)
    out = np.zeros(n + 2 * pad, np.float32)
    body = out[pad : pad + n]
    first_known = holes[0][_STOP]
    if first_known < n:
        offset = x[first_known]
        for i in range(n):
            body[i] = x[i] - offset
        for start, stop, _ in holes:
            left = body[start - 1] if start else body[stop]
            right = body[stop] if stop < n else left
            for i in range(start, stop):
                body[i] = left + (right - left) * (i - start + 1) / (stop - start + 1)
        out[:pad] = body[0]
        out[pad + n :] = body[-1]
    return out, np.array(holes)


@compiled
def _resample(padded: np.ndarray, kernels: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    taps = kernels.shape[1]
    out = np.empty(count, np.float32)
    for i in range(count):
        position = first + i * step
        whole = int(position)
        kernel = kernels[int((position - whole) * _PHASES + 0.5)]
        window = padded[whole : whole + taps]
        total = np.float32(0)
        for k in range(taps):
            total += kernel[k] * window[k]
        out[i] = total
    return out


@compiled
def moving_mean(x: np.ndarray, half: int) -> np.ndarray:
    """The mean of the `2 * half + 1` samples around each one; fewer at the ends."""
    n = len(x)
    sums = np.empty(n + 1)
    sums[0] = total = 0.0
    for i in range(n):
        total += x[i]
        sums[i + 1] = total
    out = np.empty(n, np.float32)
    width = 2 * half + 1
    inner, ahead = out[half:], sums[width:]
    for i in range(n - width + 1):
        inner[i] = (ahead[i] - sums[i]) / width
    for edge in range(min(half, n)):
        for i in (edge, n - 1 - edge):
            low, high = max(0, i - half), min(n, i + half + 1)
            out[i] = (sums[high] - sums[low]) / (high - low)
    return out


@compiled
def without_baseline(signal: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The rows of `(leads, samples)`, in this order."""
    out = np.empty_like(signal)
    for row in range(len(order)):
        lead = signal[order[row]]
        baseline = lead
        for _ in range(2):
            baseline = moving_mean(baseline, _BASELINE)
        for i in range(len(lead)):
            out[row, i] = lead[i] - baseline[i]
    return out


def working_length(samples: int, sampling_rate: float, rate: float) -> int:
    """How many samples at `rate` fall within a signal."""
    return int((samples - 1) / (sampling_rate / rate) + 1e-9) + 1


@compiled
def _resample_unbroken(
    leads: np.ndarray, flat: int, kernels: np.ndarray, first: float, step: float, count: int, out: np.ndarray
) -> np.ndarray:
    """`_bridge` and `_resample` in one call, for each of `(leads, samples)` that has no hole. Returns the others."""
    length, pad = leads.shape[1], kernels.shape[1]
    padded = np.zeros(length + 2 * pad, np.float32)
    broken = np.empty(len(leads), np.bool_)
    for lead in range(len(leads)):
        x, body = leads[lead], padded[pad:]
        broken[lead] = _may_have_holes(x, flat)
        if not broken[lead]:
            offset = x[0]
            for i in range(length):
                body[i] = x[i] - offset
            for i in range(pad):
                body[length + i] = body[length - 1]
            y = _resample(padded, kernels, first, step, count)
            for i in range(count):
                out[lead, i] = y[i]
    return broken


def resample_span(signal: np.ndarray | LazySignal, sampling_rate: float, low: int, high: int, spare: int = 0) -> Span:
    """Samples `low:high` at `WORKING_RATE` of `(samples, leads)`, as `(leads, samples)`. Only they are read.

    The leads are low-passed at 40 Hz and keep their baseline, but not their offset. Holes are bridged by a line, and
    every hole that could hide a beat is a gap. So are the `spare` samples at the end, in which each lead stays level.
    """
    step = sampling_rate / WORKING_RATE
    kernels = _kernels(sampling_rate, WORKING_RATE, 40.0)
    pad, first, count = kernels.shape[1], int(low * step), high - low
    flat, position = int(_FLAT_SECONDS * sampling_rate), low * step - first + pad // 2 + 1
    piece = np.asarray(signal[first : int(high * step) + 1])
    shape = (piece.shape[1], count + spare)
    out = Span(np.empty(shape, np.float32), np.zeros(shape, bool), np.zeros(shape, bool))
    together = max(1, _VALUES_AT_ONCE // len(piece))
    for top in range(0, piece.shape[1], together):
        leads = np.array(piece.T[top : top + together], np.float64, order="C")
        for row in _resample_unbroken(leads, flat, kernels, position, step, count, out.signal[top:]).nonzero()[0]:
            padded, holes = _bridge(leads[row], flat, pad)
            out.signal[top + row, :count] = _resample(padded, kernels, position, step, count)
            span = holes[:, _STOP] - holes[:, _START]
            for start, stop, missing in holes[span >= min(_MISSING_GAP_SECONDS * sampling_rate, len(piece))]:
                begin, end = np.ceil((np.array([start, stop]) + first) / step).astype(int) - low
                dead = stop - start >= min(_DEAD_SECONDS * sampling_rate, len(piece))
                out.bridged[top + row, max(0, begin) : end] = True
                out.gap[top + row, max(0, begin) : end] = dead or missing >= _MISSING_GAP_SECONDS * sampling_rate
    out.signal[:, count:] = out.signal[:, count - 1, None]
    out.gap[:, count:] = out.bridged[:, count:] = True
    return out


@compiled
def _filter_leads(
    leads: np.ndarray, flat: int, kernels: np.ndarray, first: float, step: float, half: int, out: np.ndarray
) -> np.ndarray:
    """Bridge and resample `(leads, samples)` into `out`, less the baseline unless its `half` width is -1.

    Returns each lead's first known sample, and whether it has holes.
    """
    found = np.zeros((2, len(leads)))
    for lead in range(len(leads)):
        padded, holes = _bridge(leads[lead], flat, kernels.shape[1])
        y = _resample(padded, kernels, first, step, out.shape[1])
        baseline = moving_mean(moving_mean(y, half), half) if half >= 0 else np.zeros_like(y)
        for i in range(len(y)):
            out[lead, i] = y[i] - baseline[i]
        found[0, lead] = leads[lead, holes[0, _STOP]] if holes[0, _STOP] < leads.shape[1] else 0.0
        found[1, lead] = holes[-1, _STOP] > 0
    return found


def _gaps(x: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The `(start, stop)` of the holes that could hide a beat."""
    holes = _bridge(x, int(_FLAT_SECONDS * sampling_rate), 1)[1]
    long = holes[:, _STOP] - holes[:, _START] >= min(_FLAT_GAP_SECONDS * sampling_rate, len(x))
    return holes[long | (holes[:, _MISSING] >= _MISSING_GAP_SECONDS * sampling_rate)][:, [_START, _STOP]]


def condition_leads(
    signal: np.ndarray, sampling_rate: float, rate: float, lowpass: float | None = 40.0, baseline: float | None = 1.0
) -> Conditioned:
    """Resample each lead to `rate` Hz and filter it, in time linear in its length. Gives `(leads, samples)`.

    Args:
        signal: `(samples, leads)`, of any numeric type. NaN, infinity and long constant runs are gaps.
        sampling_rate: The rate of `signal` in Hz.
        rate: The working rate in Hz. Output sample `i` lies at input sample `i * sampling_rate / rate`.
        lowpass: Cut-off in Hz; None keeps all that both rates can hold.
        baseline: Seconds over which the baseline is averaged and removed; None keeps it.
    """
    step, flat = sampling_rate / rate, int(_FLAT_SECONDS * sampling_rate)
    count, length = signal.shape[1], working_length(len(signal), sampling_rate, rate)
    kernels = _kernels(sampling_rate, rate, lowpass)
    out = Conditioned(np.empty((count, length), np.float32), np.zeros((count, length), bool))
    size, half = (int(_BLOCK_SECONDS * rate), int(baseline * rate / 2)) if baseline else (length, -1)
    for low, start, stop, high in blocks(length, size, int((4 + (baseline or 0)) * rate)):
        first = int(low * step)
        leads = np.array(signal[first : int(high * step) + 1].T, np.float64, order="C")
        y, position = np.empty((count, high - low), np.float32), low * step - first + kernels.shape[1] // 2 + 1
        offsets, has_holes = _filter_leads(leads, flat, kernels, position, step, half, y)
        if not baseline:
            y += offsets[:, None]
        out.signal[:, start:stop] = y[:, start - low : stop - low]
        for lead in has_holes.nonzero()[0]:
            for a, b in np.clip(np.ceil((_gaps(leads[lead], sampling_rate) + first) / step).astype(int), start, stop):
                out.signal[lead, a:b], out.gap[lead, a:b] = 0, True
    return out


def condition(
    x: np.ndarray, sampling_rate: float, rate: float, lowpass: float | None = 40.0, baseline: float | None = 1.0
) -> Conditioned:
    """`condition_leads` for one lead, `(samples,)`."""
    signal, gap = condition_leads(x[:, None], sampling_rate, rate, lowpass, baseline)
    return Conditioned(signal[0], gap[0])


def wavelet_denoise(x: np.ndarray, wavelet: str = "bior6.8", levels: int = 8) -> np.ndarray:
    """Soft-threshold the detail coefficients of a finite `(samples,)` lead at the universal threshold.

    The noise level comes from the finest details (their median absolute value over 0.6745), block by block.
    """
    import pywt

    out = np.empty(len(x), np.float32)
    for low, start, stop, high in blocks(len(x), _WAVELET_BLOCK, _WAVELET_MARGIN):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Level value")  # a short lead only has wider edge effects
            approximation, *details = pywt.wavedec(np.array(x[low:high], float), wavelet, level=levels)
        threshold = np.median(np.abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(high - low))
        if threshold > 0:
            with np.errstate(divide="ignore"):
                details = [pywt.threshold(detail, threshold, "soft") for detail in details]
        out[start:stop] = pywt.waverec([approximation, *details], wavelet)[start - low : stop - low]
    return out
