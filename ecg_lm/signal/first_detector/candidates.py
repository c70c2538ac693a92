"""QRS candidates in a conditioned lead, and the features by which the detector judges them.

All features are ratios, and each waveform is turned to its main deflection, so gain and polarity do not matter.
"""

import numpy as np

from ..conditioning import moving_mean
from ..jit import compiled

SNIPPET = 29  # the first features of a candidate are its waveform, 232 ms long
_COARSE = 10  # coarse waveform points on each side, 40 ms apart
_ENVELOPE = 8  # envelope points on each side, 128 ms apart
SHAPE_FEATURES = SNIPPET + 2 * _COARSE + 2 * _ENVELOPE + 7
_NEIGHBOURS = 4
CONTEXT_FEATURES = 8 * _NEIGHBOURS + 16
_CELL = 192  # samples; most cells hold a beat, so the median of their maxima is a beat's size
_PAD = 160
_TINY = 1e-30


@compiled
def _pad(x: np.ndarray) -> np.ndarray:
    out = np.zeros(len(x) + 2 * _PAD, np.float32)
    out[_PAD:-_PAD] = x
    return out


@compiled
def slope_envelope(y: np.ndarray) -> np.ndarray:
    """The absolute slope, smoothed over about 100 ms: one hump for each QRS complex."""
    n = len(y)
    slope = np.zeros(n, np.float32)
    inner = slope[2:]
    for i in range(n - 4):
        inner[i] = abs(y[i + 4] - y[i] + np.float32(2) * (y[i + 3] - y[i + 1]))
    return moving_mean(moving_mean(slope, 4), 2)


@compiled
def _levels(envelope: np.ndarray) -> np.ndarray:
    """For each cell, the size of a beat before it, after it and all around it, and the noise floor."""
    cells = (len(envelope) + _CELL - 1) // _CELL
    top, floor = np.empty(cells), np.empty(cells)
    for c in range(cells):
        cell = envelope[c * _CELL : (c + 1) * _CELL]
        top[c], floor[c] = cell[::2].max(), np.median(cell[::12])
    levels = np.empty((cells, 4))
    for c in range(cells):
        low = max(0, c - 5)
        levels[c, 0] = np.median(top[max(0, c - 2) : max(c + 1, 3)])
        levels[c, 1] = np.median(top[max(0, min(c, cells - 3)) : c + 3])
        levels[c, 2] = np.median(top[low : c + 6])
        levels[c, 3] = floor[c]
    return levels + _TINY


@compiled
def _humps(envelope: np.ndarray, levels: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Local maxima of the padded envelope that are not tiny beside the nearby beats."""
    found = np.empty(len(gap) // 8 + 1, np.int64)
    count = 0
    for i in range(len(gap)):
        value = envelope[i + _PAD]
        if value > envelope[i + _PAD - 1] and value >= envelope[i + _PAD + 1] and not gap[i]:
            level = levels[i // _CELL]
            tall = value > max(0.1 * min(level[0], level[1]), 1e-3 * level[2])
            apart = count == 0 or i - found[count - 1] > 8
            if tall and apart and value >= envelope[i + _PAD - 8 : i + _PAD + 9].max():
                found[count] = i
                count += 1
    return found[:count]


@compiled
def find_candidates(y: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the candidates' positions, their log sizes, and `(candidates, SHAPE_FEATURES)`."""
    unpadded = slope_envelope(y)
    levels = _levels(unpadded)
    envelope, fine, coarse = _pad(unpadded), _pad(y), _pad(moving_mean(y, 2))
    positions = _humps(envelope, levels, gap)
    features = np.empty((len(positions), SHAPE_FEATURES), np.float32)
    sizes = np.empty(len(positions), np.float32)
    for c, position in enumerate(positions):
        i, row, level = position + _PAD, features[c], levels[position // _CELL]
        size = envelope[i]
        snippet = fine[i - SNIPPET // 2 : i + SNIPPET // 2 + 1]
        mean = snippet.mean()
        high, low = snippet[7:22].max() - mean, mean - snippet[7:22].min()
        reach = max(high, low, size / 8)
        gain = np.float32((1.5 if high >= low else -1.5) / reach)
        for k in range(SNIPPET):
            row[k] = (snippet[k] - mean) * gain
        for k in range(_COARSE):
            row[SNIPPET + k] = (coarse[i - 18 - 5 * k] - mean) * gain
            row[SNIPPET + _COARSE + k] = (coarse[i + 18 + 5 * k] - mean) * gain
        at = SNIPPET + 2 * _COARSE
        for k in range(_ENVELOPE):
            for side in range(2):
                j = i + (20 + 16 * k) * (2 * side - 1)
                top = max(envelope[j - 5], envelope[j], envelope[j + 5])
                row[at + 2 * k + side] = 4 * top / (top + size) - 1
        at += 2 * _ENVELOPE
        for k in range(4):
            row[at + k] = np.log(size / level[k])
        row[at + 4] = 2 * np.log(size / reach) - 0.5
        row[at + 5], row[at + 6] = max(0, 1 - position / 40), max(0, 1 - (len(y) - position) / 40)
        for k in range(SHAPE_FEATURES):
            row[k] = min(max(row[k], np.float32(-4)), np.float32(4))
        sizes[c] = np.log(size)
    return positions, sizes, features


@compiled
def likeness(features: np.ndarray, reach: int) -> np.ndarray:
    """`[c, k]` is the correlation of candidate `c`'s waveform with that of candidate `c + k + 1`."""
    n = len(features)
    unit = np.zeros((n, 32), np.float32)
    for c in range(n):
        for k in range(SNIPPET - 2):
            unit[c, k] = features[c, k + 2] - features[c, k]
        unit[c] /= np.sqrt((unit[c] * unit[c]).sum()) + np.float32(1e-6)
    out = np.zeros((n, reach), np.float32)
    for c in range(n):
        for k in range(min(reach, n - 1 - c)):
            a, b, total = unit[c], unit[c + k + 1], np.float32(0)
            for j in range(32):
                total += a[j] * b[j]
            out[c, k] = abs(total)
    return out


@compiled
def _rhythm(positions: np.ndarray, belief: np.ndarray, out: np.ndarray) -> None:
    """How each candidate would fit between the believed beats, in units of their usual interval."""
    beats = positions[belief > 0.5]
    intervals = np.diff(beats)
    usual = np.full(len(beats) // 4 + 1, 100.0)
    for b in range(len(usual)):
        if len(intervals):
            usual[b] = np.median(intervals[max(0, 4 * b - 5) : 4 * b + 6])
    b = 0
    for c, position in enumerate(positions):
        while b < len(beats) and beats[b] < position:
            b += 1
        after = b + 1 if b < len(beats) and beats[b] == position else b
        interval = usual[b // 4]
        back = position - beats[b - 1] if b else max(interval, position)
        ahead = beats[after] - position if after < len(beats) else interval
        out[c, 0], out[c, 1] = min(back / interval, 3) - 1, min(ahead / interval, 3) - 1
        out[c, 2], out[c, 3] = min((back + ahead) / interval, 4) - 2, np.log(interval / 100)
        out[c, 4], out[c, 5] = 30 / (back + 10), 30 / (ahead + 10)
        out[c, 6] = min(abs((back + ahead) / interval - 1), 0.5) * 4 - 1
        out[c, 7] = min(abs(back / interval - 1), abs(ahead / interval - 1), 0.5) * 4 - 1


@compiled
def context_features(positions: np.ndarray, sizes: np.ndarray, alike: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Describe each candidate by its neighbours, given the current `belief` (0 to 1) that each is a beat."""
    n, reach = alike.shape
    out = np.zeros((n, CONTEXT_FEATURES), np.float32)
    _rhythm(positions, belief, out)
    for c in range(n):
        row = out[c]
        weight = mean_alike = best_alike = mean_size = spread = twins = count = coherence = 0.0
        for other in range(max(0, c - reach), min(n, c + reach + 1)):
            if other == c:
                continue
            distance = abs(other - c)
            same = alike[min(c, other), distance - 1]
            trust, ratio = belief[other], min(max(sizes[other] - sizes[c], -3.0), 3.0)
            if distance <= _NEIGHBOURS:
                at = 16 + 8 * (distance - 1) + 4 * (other > c)
                row[at], row[at + 1], row[at + 2] = 2 * trust - 1, ratio, 2 * same - 1
                row[at + 3] = 160 * distance / (abs(positions[other] - positions[c]) + 40 * distance) - 1.5
            count += 1
            weight += trust
            mean_alike += trust * same
            best_alike = max(best_alike, trust * same)
            twins += trust * max(0.0, same - 0.8 - 0.2 * abs(ratio))
            mean_size += trust * ratio
            spread += trust * ratio * ratio
            coherence += trust * max(alike[other, 0], alike[other, 1], alike[other, 2])
        weight += 0.1
        row[8], row[9], row[10] = 4 * mean_alike / weight - 3, 4 * best_alike - 3, 15 * twins / weight - 1
        row[11], row[12] = 2 * mean_size / weight, 3 * np.sqrt(max(0.0, spread / weight - (mean_size / weight) ** 2))
        row[13], row[14], row[15] = 4 * weight / (count + 1) - 2, 6 * coherence / weight - 5, 4 * belief[c] - 2
    return out
