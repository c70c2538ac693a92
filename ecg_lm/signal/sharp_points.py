"""The sharp points of an ECG, and the small network that names each: a complex, a pacing spike or a burst.

It sees a point's surroundings, and those of the points like it nearby. `recipes/interference.py` trains it.
"""

from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from .jit import compiled
from .network import WEIGHTS_FILE as DETECTOR_FILE

WEIGHTS_FILE = DETECTOR_FILE.parents[1] / "interference" / "network.safetensors"
LOWEST_RATE = 90.0  # Hz: just under the lowest that the network has learned from


class Kind(IntEnum):
    """What a sharp point is. A spike is named by the complex that follows it: at once, after a PR interval, or none."""

    HEART_OR_NOISE = 0
    BURST = 1
    VENTRICULAR = 2
    ATRIAL = 3
    UNCAPTURED = 4


# The network's view, which its weights depend on. Times are seconds.
_LAG = 0.004  # to the neighbours from which curvature is measured
_CELL = 0.04  # a point is the sharpest within this time
_CELLS_AROUND, _STANDS_OUT = 12, 4.0  # ... and curves so many times more than the mean of so many cells on either side
_BIN_EDGES = 0.012 * np.sinh(np.linspace(-4.5, 4.5, 50))  # 2 ms apart at the point, and reaching half a second from it
_BINS = len(_BIN_EDGES) - 1
_CORE = slice(_BINS // 2 - 10, _BINS // 2 + 11)  # the 40 ms on either side, by which points are compared
_NEIGHBOURS = 10  # on either side
_DELAYS = np.array([0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0])  # up to which the like ones are counted
FEATURES = 4 * _BINS + 2 * len(_DELAYS) + 6
REACH_UNIT = 0.1  # of the network's last two outputs


class SharpPoints(NamedTuple):
    """`samples`, `(points,)`, in order; and the network's input, `(points, FEATURES)`."""

    samples: np.ndarray
    features: np.ndarray


@compiled
def _traces(leads: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature and the slope of `(leads, samples)`, summed over the leads; and the weight of each in the sums.

    A lead that is rougher than the median one, for noise or for another unit, counts for less, and a gap not at all.
    """
    count, inner = len(leads), leads.shape[1] - 2 * lag
    roughness = np.zeros(count, np.float32)
    for lead in range(count):
        before, middle, after, total = leads[lead], leads[lead, lag:], leads[lead, 2 * lag :], np.float32(0)
        for i in range(inner):
            bend = abs(middle[i] + middle[i] - before[i] - after[i])
            total += bend if bend < np.inf else np.float32(0)
        roughness[lead] = total / inner
    median = np.float32(1e-30)
    for value in roughness:
        median = max(median, value if 2 * (roughness < value).sum() < count else median)
    weights = np.float32(1) / np.maximum(roughness, median)
    curvature, slope = np.zeros(leads.shape[1], np.float32), np.zeros(leads.shape[1], np.float32)
    bends, slopes = curvature[lag:], slope[lag:]
    for lead in range(count):
        before, middle, after = leads[lead], leads[lead, lag:], leads[lead, 2 * lag :]
        weight = weights[lead] if roughness[lead] > 0 else np.float32(0)
        for i in range(inner):
            bend = abs(middle[i] + middle[i] - before[i] - after[i])
            bends[i] += weight * bend if bend < np.inf else np.float32(0)
            slopes[i] += weight * abs(after[i] - before[i]) if bend < np.inf else np.float32(0)
    return curvature, slope, weights


@compiled
def _tips(curvature: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that stand out, and by how many times."""
    cells = len(curvature) // cell
    sums, tops = np.zeros(cells + 1), np.zeros(cells, np.float32)
    for number in range(cells):
        piece, total, top = curvature[number * cell :], np.float32(0), np.float32(0)
        for i in range(cell):
            total += piece[i]
            top = max(top, piece[i])
        sums[number + 1], tops[number] = sums[number] + total, top
    tips, ratios, count = np.empty(cells, np.int64), np.empty(cells), 0
    for number in range(cells):
        first, last = max(0, number - _CELLS_AROUND), min(cells, number + _CELLS_AROUND + 1)
        excess, usual = tops[number] * (last - first) * cell, sums[last] - sums[first]
        if excess > _STANDS_OUT * usual:
            tip = number * cell + int(curvature[number * cell : (number + 1) * cell].argmax())
            start = max(0, tip - cell)
            if start + curvature[start : tip + cell + 1].argmax() == tip:
                tips[count], ratios[count] = tip, excess / usual
                count += 1
    return tips[:count], ratios[:count]


@compiled
def _surroundings(
    leads: np.ndarray, weights: np.ndarray, slope: np.ndarray, tips: np.ndarray, lag: int, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, `(points, 2 * bins)`: each bin's mean in its sharpest lead, and greatest slope in all; and sizes.

    The point is turned upwards, and its own size is one.
    """
    views, sizes = np.empty((len(tips), 2 * _BINS), np.float32), np.empty(len(tips), np.float32)
    last = len(slope) - 1
    for point, tip in enumerate(tips):
        sharpest, bend = 0, 0.0
        for lead in range(len(leads)):
            own = weights[lead] * (2.0 * leads[lead, tip] - leads[lead, tip - lag] - leads[lead, tip + lag])
            if abs(bend) < abs(own) < np.inf:
                sharpest, bend = lead, own
        x, means, slopes = leads[sharpest], views[point, :_BINS], views[point, _BINS:]
        for b in range(_BINS):
            start = min(max(tip + edges[b], 0), last)
            stop = min(max(tip + edges[b + 1], start + 1), last + 1)
            piece, steep, total, top = x[start:stop], slope[start:stop], np.float32(0), np.float32(0)
            for i in range(len(piece)):
                total += piece[i] - x[tip]
                top = max(top, steep[i])
            means[b], slopes[b] = total / len(piece) if abs(total) < np.inf else np.nan, top
        level = means[_CORE.start] if np.isfinite(means[_CORE.start]) else np.float32(0)
        height = steepest = np.float32(1e-30)
        for b in range(_BINS):
            means[b] = means[b] - level if np.isfinite(means[b]) else 0
        for b in range(_CORE.start, _CORE.stop):
            height, steepest = max(height, abs(means[b])), max(steepest, slopes[b])
        for b in range(_BINS):
            means[b] *= np.sign(bend) / height
            slopes[b] /= steepest
        sizes[point] = steepest
    return views, sizes


@compiled
def _features(views: np.ndarray, sizes: np.ndarray, seconds: np.ndarray, out: np.ndarray) -> None:
    """Each point's view, and the mean view of its like, in which noise and whatever keeps its own time fade.

    Then when those come, how evenly, and how large the largest neighbour is.
    """
    shapes = np.empty((len(views), _CORE.stop - _CORE.start), np.float32)
    for point in range(len(views)):
        core, power = views[point, _CORE], np.float32(1e-30)
        for b in range(len(core)):
            power += core[b] * core[b]
        for b in range(len(core)):
            shapes[point, b] = core[b] / np.sqrt(power)
    for point in range(len(views)):
        row, own = out[point], views[point]
        mean, delays = row[2 * _BINS : 4 * _BINS], row[4 * _BINS :]
        total, largest, before, after = np.float32(0), sizes[point], _DELAYS[-1], _DELAYS[-1]
        for other in range(max(0, point - _NEIGHBOURS), min(len(views), point + _NEIGHBOURS + 1)):
            delay, cosine = seconds[other] - seconds[point], np.float32(0)
            if abs(delay) >= _DELAYS[-1]:
                continue
            for b in range(shapes.shape[1]):
                cosine += shapes[point, b] * shapes[other, b]
            ratio = min(sizes[point], sizes[other]) / max(sizes[point], sizes[other])
            like = np.float32(max(float(cosine), 0.0) ** 2 * ratio)
            weight, view = like * like, views[other]
            total, largest = total + weight, max(largest, sizes[other])
            for b in range(len(view)):
                mean[b] += weight * view[b]
            if other != point:
                slot = 0
                while abs(delay) > _DELAYS[slot]:
                    slot += 1
                delays[2 * slot + (delay > 0)] += weight
                if like > 0.5:
                    before, after = (-delay, after) if delay < 0 else (before, min(after, delay))
        for b in range(len(own)):
            row[b], mean[b] = own[b], mean[b] / max(total, np.float32(1))
        row[-6], row[-5], row[-4] = abs(before - after) / (before + after), min(before, after), largest / sizes[point]
        for b in range(len(row)):  # so that a T wave shows beside a spike ten times its size
            row[b] = np.copysign(np.sqrt(min(abs(row[b]), np.float32(16))), row[b])


@lru_cache(maxsize=32)
def _edges_at(rate: float) -> np.ndarray:
    return np.ceil(_BIN_EDGES * rate).astype(np.int64)


def lag_at(rate: float) -> int:
    """How many samples away the neighbours are from which curvature is measured."""
    return max(1, round(_LAG * rate))


def sharp_points(leads: np.ndarray, rate: float) -> SharpPoints:
    """Of a contiguous float32 `(leads, samples)`. Most complexes are among them."""
    lag = lag_at(rate)
    curvature, slope, weights = _traces(leads, lag)
    tips, ratios = _tips(curvature, round(_CELL * rate))
    features = np.zeros((len(tips), FEATURES), np.float32)
    _features(*_surroundings(leads, weights, slope, tips, lag, _edges_at(rate)), tips / rate, features)
    features[:, -3] = np.log(ratios / _STANDS_OUT)
    features[:, -2:] = np.log(rate * _LAG), np.log(len(leads)) / 2
    return SharpPoints(tips, features)


@cache
def _layers() -> list[tuple[np.ndarray, np.ndarray]]:
    arrays = load_file(WEIGHTS_FILE)
    return [(arrays[f"{i}.weight"], arrays[f"{i}.bias"]) for i in range(len(arrays) // 2)]


def name_points(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logits, `(points, kinds)`; and the seconds that a spike would reach before and after, `(points, 2)`."""
    *hidden, (weight, bias) = _layers()
    for inner, offset in hidden:
        features = np.maximum(features @ inner + offset, 0)
    outputs = features @ weight + bias
    return outputs[:, : len(Kind)], np.maximum(outputs[:, len(Kind) :] * REACH_UNIT, _LAG)
