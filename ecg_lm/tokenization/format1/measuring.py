"""One lead's beats, and the values of their fields: timing, P, QRS and T, and their contrast with the template beat."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...io.recording import Recording, check_peaks
from ...signal.conditioning import WORKING_RATE, Conditioned, blocks, condition, runs, to_samples, wavelet_denoise
from ...signal.jit import compiled
from ...signal.network import Network
from ...signal.peaks import complex_tips, consensus_complexes
from ...signal.rhythm import rr_intervals, running_quantile
from ...signal.scan import scan
from ...signal.segments import END, KIND, PEAK, START, WAVES, P, T
from ..vocabulary import Vocabulary
from .detector import find_complexes

_TEMPLATE_STEP, _TEMPLATE_REACH, _TEMPLATE_BEATS = 16, 64, 15
_CENTRING = 13  # samples on each side of a complex's centre
_TINY = 1e-30


@compiled
def centre_beats(y: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Move each position to its complex's centre of slope, which does not depend on who marked the peak."""
    centres = np.empty(len(peaks))
    for b, peak in enumerate(peaks):
        centre = peak
        for _ in range(3):
            total = moment = 0.0
            for i in range(max(1, int(centre) - _CENTRING + 1), min(len(y) - 1, int(centre) + _CENTRING + 1)):
                weight = max(0.0, 1 - ((i - centre) / _CENTRING) ** 2) * np.float64(y[i + 1] - y[i - 1]) ** 2
                total += weight
                moment += weight * i
            if total > 0:
                centre = moment / total
        centres[b] = centre
    return centres


def window_seconds(median_rr: np.ndarray) -> np.ndarray:
    """The search windows of P, QRS and T, `(beats, 3, 2)`, in seconds from the beat, for a local RR interval."""
    median_rr = np.nan_to_num(median_rr, nan=0.8)
    windows = np.tile([[0, -0.06], [-0.096, 0.096], [0.1, 0]], (len(median_rr), 1, 1))
    windows[:, P, 0] = -np.clip(0.38 * median_rr, 0.16, 0.3)
    windows[:, T, 1] = np.clip(0.5 * np.sqrt(median_rr), 0.2, 0.56)
    return windows


def search_windows(centres: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """`(beats, 3, 2)` at the working rate. They follow the local rate, not one beat's, so that beats compare."""
    return centres[:, None, None] + WORKING_RATE * window_seconds(running_quantile(rr, 48, 16, 0.5))


@compiled
def cut_wave(y: np.ndarray, windows: np.ndarray, limits: np.ndarray, points: int) -> np.ndarray:
    """Sample each window at `points` even steps, by cubic interpolation, holding the value beyond its `limits`."""
    out = np.zeros((len(windows), points), np.float32)
    if len(y) <= 3:
        return out
    for b in range(len(windows)):
        step = (windows[b, 1] - windows[b, 0]) / (points - 1)
        for k in range(points):
            at = min(max(windows[b, 0] + k * step, limits[b, 0]), limits[b, 1])
            at = min(max(at, 1.0), len(y) - 2.001)
            i = int(at)
            t = at - i
            before = y[i - 1]
            left = y[i]
            right = y[i + 1]
            after = y[i + 2]
            curve = 2 * before - 5 * left + 4 * right - after + t * (3 * (left - right) + after - before)
            out[b, k] = left + 0.5 * t * (right - before + t * curve)
    return out


@compiled
def _template(waves: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """One row for every few beats: the median of nearby beats with the longest intervals, which are seldom ectopic."""
    n, points = waves.shape
    out = np.empty(((n + _TEMPLATE_STEP - 1) // _TEMPLATE_STEP, points), np.float32)
    stack = np.empty((_TEMPLATE_BEATS, points), np.float32)
    for row in range(len(out)):
        low = max(0, min(row * _TEMPLATE_STEP - _TEMPLATE_REACH, n - 2 * _TEMPLATE_REACH))
        order = np.argsort(-rr[low : low + 2 * _TEMPLATE_REACH + _TEMPLATE_STEP], kind="mergesort")
        pool = min(len(order), max(7, int(0.3 * len(order))))
        count = min(pool, _TEMPLATE_BEATS)
        for j in range(count):
            stack[j] = waves[low + order[j * pool // count]]
            for i in range(j, 0, -1):  # an insertion sort of every column at once
                upper, lower = stack[i], stack[i - 1]
                for k in range(points):
                    lower[k], upper[k] = min(lower[k], upper[k]), max(lower[k], upper[k])
        out[row] = stack[count // 2]
    return out


@compiled
def _compare(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row by row, the log RMS distance and the correlation of two sets of waves."""
    n, points = a.shape
    distance, correlation = np.empty(n), np.empty(n)
    for row in range(n):
        sum_a = sum_b = aa = bb = ab = 0.0
        for k in range(points):
            u, v = np.float64(a[row, k]), np.float64(b[row, k])
            sum_a = sum_a + u
            sum_b = sum_b + v
            aa = aa + u * u
            bb = bb + v * v
            ab = ab + u * v
        aa = aa - sum_a * sum_a / points
        bb = bb - sum_b * sum_b / points
        ab = ab - sum_a * sum_b / points
        distance[row] = 0.5 * np.log(max(aa + bb - 2 * ab, 0.0) / points + 1e-6)
        correlation[row] = np.arctanh(0.999 * ab / np.sqrt(max(aa, 0.0) * max(bb, 0.0) + 1e-14))
    return distance, correlation


def _log_rms(waves: np.ndarray) -> np.ndarray:
    return 0.5 * np.log(np.einsum("ij,ij->i", waves, waves) / waves.shape[1] + 1e-7)


def _log_width(qrs: np.ndarray) -> np.ndarray:
    """Amplitude over slope: greater for a wide complex, with no need for its boundaries."""
    return _log_rms(qrs) - _log_rms(np.diff(qrs))


def cut_beats(y: np.ndarray, centres: np.ndarray, windows: np.ndarray, points: list[int]) -> list[np.ndarray]:
    """P, QRS and T, each `(beats, points)`, kept clear of the neighbouring complexes and set to a common level."""
    before = np.append(-np.inf, centres[:-1])
    after = np.append(centres[1:], np.inf)
    earliest = np.minimum(before + 0.1 * WORKING_RATE, centres - _CENTRING)
    latest = np.maximum(after - 0.08 * WORKING_RATE, centres + _CENTRING)
    limits = np.stack([earliest, latest], axis=1)
    p, qrs, t = (cut_wave(y, np.ascontiguousarray(windows[:, w]), limits, points[w]) for w in range(3))
    level = qrs[:, :3].mean(axis=1, keepdims=True)
    ramp = np.linspace(-1, 1, points[0], dtype=np.float32)
    p -= p.mean(axis=1, keepdims=True) + np.einsum("ij,j->i", p, ramp / (ramp @ ramp))[:, None] * ramp
    return [p, qrs - level, t - level]


def wave_measures(waves: list[np.ndarray], rr: np.ndarray, upright: bool) -> dict[str, np.ndarray]:
    """Shapes `(beats, points)` and scalars `(beats,)`, in units of the template QRS complex's size.

    With `upright`, the lead is turned so that the template complex's main deflection is positive.
    """
    every = np.hstack(waves)
    template = _template(every, np.nan_to_num(rr))
    cuts = np.cumsum([wave.shape[1] for wave in waves])[:2]
    high = template[:, cuts[0] : cuts[1]].max(axis=1)
    low = template[:, cuts[0] : cuts[1]].min(axis=1)
    gain = (np.where(upright & (high < -low), -1, 1) / (high - low + _TINY)).astype(np.float32)[:, None]
    block = np.arange(len(every)) // _TEMPLATE_STEP
    p, qrs, t = map(np.ascontiguousarray, np.split(np.clip(every * gain[block], -50, 50), cuts, axis=1))
    template_p, template_qrs, template_t = (wave[block] for wave in np.split(template * gain, cuts, axis=1))
    p_distance, p_match = _compare(p, template_p)
    qrs_distance, qrs_match = _compare(qrs, template_qrs)
    previous = np.maximum(np.arange(len(p)) - 1, 0)
    unknown = np.where(np.isnan(rr), np.nan, 0)
    return {
        "P": p,
        "QRS": qrs,
        "T": t,
        "dP": (p - template_p) / (np.exp(_log_rms(template_p)) + np.float32(0.01))[:, None],
        "dQRS": qrs - template_qrs,
        "PDIST": p_distance,
        "PODD": p_distance - running_quantile(p_distance, 32, 16, 0.3),
        "PMATCH": p_match,
        "PLAST": _compare(p, p[previous])[1] + unknown,
        "PSIZE": _log_rms(template_p),
        "QDIST": qrs_distance,
        "QODD": qrs_distance - running_quantile(qrs_distance, 32, 16, 0.3),
        "QMATCH": qrs_match,
        "QLAST": _compare(qrs, qrs[previous])[0] + unknown,
        "QSIZE": _log_rms(qrs) - _log_rms(template_qrs),
        "QWIDE": _log_width(qrs) - _log_width(template_qrs),
        "QBASE": _log_width(template_qrs),
        "TDIST": _compare(t, template_t)[0],
        "HISS": _log_rms(np.diff(t, 2)),
    }


def timing_measures(rr: np.ndarray) -> dict[str, np.ndarray]:
    """Each interval, in seconds, and its ratio to several references, all as logarithms.

    In a long run of premature beats the near median is itself premature, hence the wider and the slower references.
    """
    log = np.log(np.maximum(rr, 0.01))
    return {
        "RR": log,
        "STEP": np.diff(log, prepend=np.nan),
        "NEAR": log - running_quantile(log, 7, 2, 0.5),
        "FAR": log - running_quantile(log, 128, 32, 0.5),
        "SLOW": log - running_quantile(log, 48, 16, 0.88),
    }


# Which stretches of a lead cannot be read.

_SUSPECT_SECONDS = 3.0  # this long without a beat is a pause if the line is quiet, else noise
_LONGEST_PAUSE_SECONDS = 10.0
_QUIET = 0.5  # of the size of the beats on either side
_BEFORE, _AFTER = 0.25 * WORKING_RATE, 0.45 * WORKING_RATE  # what belongs to the beats at a stretch's ends


def _is_pause(signal: np.ndarray, left: int, right: int) -> bool:
    if right - left > _LONGEST_PAUSE_SECONDS * WORKING_RATE:
        return False
    size = max(np.ptp(signal[max(0, peak - 10) : peak + 11]) for peak in (left, right))
    between = signal[left + int(1.3 * _AFTER) : right - int(_BEFORE)]
    return bool(np.abs(between[6:] - between[:-6]).max() < _QUIET * size)


def unreadable_stretches(lead: Conditioned, peaks: np.ndarray) -> np.ndarray:
    """Sorted `(start, stop)` at the working rate: at most one between two beats, none holding a beat."""
    length = len(lead.signal)
    if not len(peaks):
        return np.array([[0.0, length]])
    edges = np.concatenate([[0], peaks, [length - 1]])
    stretches: dict[int, list[float]] = {}
    for start, stop in runs(lead.gap):
        slot = int(np.searchsorted(peaks, (start + stop) / 2))
        earliest = stretches[slot][0] if slot in stretches else max(start, edges[slot])
        limit = edges[slot + 1] if slot < len(peaks) else length
        stretches[slot] = [earliest, min(stop, limit)]
    for slot in np.flatnonzero(np.diff(edges) > _SUSPECT_SECONDS * WORKING_RATE).tolist():
        left, right = edges[slot : slot + 2]
        if slot in stretches or not _is_pause(lead.signal, int(left), int(right)):
            stretches[slot] = [left + _AFTER if slot else 0, right - _BEFORE if slot < len(peaks) else length]
    return np.array([stretches[slot] for slot in sorted(stretches)], float).reshape(-1, 2)


# Finding a recording's beats and measuring them, as a vocabulary's settings direct.

_CHUNK, _MARGIN = 8192, 192  # beats; multiples of every running window's step, so chunks leave no trace
TIMING_FIELDS = ("RR", "STEP", "NEAR", "FAR", "SLOW")

Delineator = Callable[[Recording], np.ndarray]


@dataclass
class Beats:
    """`peaks` are the caller's samples; `centres`, `windows` and `unreadable` are at the working rate."""

    peaks: np.ndarray
    centres: np.ndarray
    unreadable: np.ndarray
    signal: np.ndarray

    def __post_init__(self) -> None:
        self.rr = rr_intervals(self.centres, self.unreadable) / WORKING_RATE
        self.windows = search_windows(self.centres, self.rr)

    def use_boundaries(self, waves: np.ndarray) -> None:
        """Replace search windows by delineated `(kind, start, peak, end)`; a wave that was not found keeps its own."""
        for kind in range(len(WAVES)):
            found = waves[(waves[:, KIND] == kind) & (waves[:, END] > waves[:, START])]
            opens, closes = self.windows[:, kind, 0], self.windows[:, kind, 1]
            latest = np.searchsorted(found[:, PEAK], closes) - 1
            inside = latest >= 0
            inside[inside] = found[latest[inside], PEAK] >= opens[inside]
            self.windows[inside, kind] = found[latest[inside]][:, [START, END]]

    def measures(self, settings: dict[str, Any]) -> Iterator[dict[str, np.ndarray]]:
        """Each field's values for successive chunks of beats, with shapes compressed for clustering."""
        for low, start, stop, high in blocks(len(self.centres), _CHUNK, _MARGIN):
            rr = self.rr[low:high]
            values = timing_measures(rr)
            if not set(settings["fields"]) <= set(TIMING_FIELDS):
                waves = cut_beats(self.signal, self.centres[low:high], self.windows[low:high], settings["points"])
                values |= wave_measures(waves, rr, settings["upright"])
            for field, limit in settings["limits"].items():
                values[field] = np.tanh(values[field] / np.float32(limit))
            yield {field: value[start - low : stop - low] for field, value in values.items()}


def beats_from_times(peaks: ArrayLike, sampling_rate: float) -> Beats:
    """Beats with no waveform."""
    peaks = check_peaks(peaks, np.inf)
    return Beats(peaks, peaks * (WORKING_RATE / sampling_rate), np.empty((0, 2)), np.empty(0, np.float32))


def find_beats(
    lead: Recording, peaks: ArrayLike | None, vocabulary: Vocabulary, delineate: Delineator | None = None
) -> Beats:
    """Filter a one-lead recording and find its beats, unless `peaks` gives them."""
    settings = vocabulary.settings
    rate = lead.sampling_rate
    length = len(lead.signal)
    conditioned = condition(lead.signal[:, 0], rate, WORKING_RATE)
    if peaks is None:
        if network := vocabulary.under("network"):
            positions = np.concatenate([block.peaks for block in scan(lead.signal, rate, Network.of(network))])
        elif settings["peak_method"] == "consensus":
            positions = complex_tips(conditioned, consensus_complexes(conditioned))
        else:
            positions = complex_tips(conditioned, find_complexes(conditioned, vocabulary.under("detector")))
        peaks = np.unique(to_samples(positions, WORKING_RATE, rate, length))
    peaks = check_peaks(peaks, length)
    # From the rounded peaks, so that passing the detected peaks back in gives the same ids.
    positions = np.minimum(peaks * (WORKING_RATE / rate), len(conditioned.signal) - 1)
    unreadable = unreadable_stretches(conditioned, positions)
    signal = wavelet_denoise(conditioned.signal) if settings["denoise"] else conditioned.signal
    beats = Beats(peaks, np.maximum.accumulate(centre_beats(signal, positions)), unreadable, signal)
    if delineate:
        waves = delineate(lead).astype(float)
        waves[:, START:] *= WORKING_RATE / rate
        beats.use_boundaries(waves)
    return beats
