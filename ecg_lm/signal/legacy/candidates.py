"""QRS candidates in a conditioned lead, and the features by which the detector judges them.

All features are ratios, and each waveform is turned to its main deflection, so gain and polarity do not matter.
"""

import numpy as np

from ..conditioning import moving_mean
from ..jit import compiled

# Lengths and distances are in samples at the working rate, 8 ms each.
SNIPPET = 29  # a candidate's waveform
_CORE_START, _CORE_STOP = 7, 22  # the part of it that holds the main deflection
_COARSE, _COARSE_FROM, _COARSE_STEP = 10, 18, 5  # coarse waveform points on each side
_ENVELOPE, _ENVELOPE_FROM, _ENVELOPE_STEP = 8, 20, 16  # envelope points on each side
_ENVELOPE_SLACK = 5
_APART = 8  # two humps are further apart than this
_EDGE = 40  # how near to the signal's ends a candidate is said to be at one
_LIMIT = 4  # of every shape feature
CELL = 192  # most cells hold a beat, so the median of their maxima is a beat's size
_PAD = 160
_TINY = 1e-30

# The columns of `_levels`.
_LEVELS = 4
_BEFORE, _AFTER, _AROUND, _FLOOR = range(_LEVELS)

# Where each group of shape features begins. The snippet comes first.
_COARSE_BEFORE_AT = SNIPPET
_COARSE_AFTER_AT = _COARSE_BEFORE_AT + _COARSE
_ENVELOPE_AT = _COARSE_AFTER_AT + _COARSE
_LEVELS_AT = _ENVELOPE_AT + 2 * _ENVELOPE
_STEEPNESS, _NEAR_START, _NEAR_END = range(_LEVELS_AT + _LEVELS, _LEVELS_AT + _LEVELS + 3)
SHAPE_FEATURES = _NEAR_END + 1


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
    cells = (len(envelope) + CELL - 1) // CELL
    top, floor = np.empty(cells), np.empty(cells)
    for c in range(cells):
        cell = envelope[c * CELL : (c + 1) * CELL]
        top[c], floor[c] = cell[::2].max(), np.median(cell[::12])
    levels = np.empty((cells, _LEVELS))
    for c in range(cells):
        low = max(0, c - 5)
        levels[c, _BEFORE] = np.median(top[max(0, c - 2) : max(c + 1, 3)])
        levels[c, _AFTER] = np.median(top[max(0, min(c, cells - 3)) : c + 3])
        levels[c, _AROUND] = np.median(top[low : c + 6])
        levels[c, _FLOOR] = floor[c]
    return levels + _TINY


@compiled
def _humps(envelope: np.ndarray, levels: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Local maxima of the padded envelope that are not tiny beside the nearby beats."""
    found = np.empty(len(gap) // _APART + 1, np.int64)
    count = 0
    for i in range(len(gap)):
        value = envelope[i + _PAD]
        if value > envelope[i + _PAD - 1] and value >= envelope[i + _PAD + 1] and not gap[i]:
            level = levels[i // CELL]
            tall = value > max(0.1 * min(level[_BEFORE], level[_AFTER]), 1e-3 * level[_AROUND])
            apart = count == 0 or i - found[count - 1] > _APART
            if tall and apart and value >= envelope[i + _PAD - _APART : i + _PAD + _APART + 1].max():
                found[count] = i
                count += 1
    return found[:count]


@compiled
def find_candidates(y: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the candidates' positions, their log sizes, and `(candidates, SHAPE_FEATURES)`."""
    unpadded = slope_envelope(y)
    levels = _levels(unpadded)
    envelope = _pad(unpadded)
    fine = _pad(y)
    coarse = _pad(moving_mean(y, 2))
    positions = _humps(envelope, levels, gap)
    features = np.empty((len(positions), SHAPE_FEATURES), np.float32)
    sizes = np.empty(len(positions), np.float32)
    for c, position in enumerate(positions):
        i = position + _PAD
        row = features[c]
        level = levels[position // CELL]
        size = envelope[i]
        snippet = fine[i - SNIPPET // 2 : i + SNIPPET // 2 + 1]
        mean = snippet.mean()
        high = snippet[_CORE_START:_CORE_STOP].max() - mean
        low = mean - snippet[_CORE_START:_CORE_STOP].min()
        reach = max(high, low, size / 8)
        gain = np.float32((1.5 if high >= low else -1.5) / reach)
        for k in range(SNIPPET):
            row[k] = (snippet[k] - mean) * gain
        for k in range(_COARSE):
            distance = _COARSE_FROM + _COARSE_STEP * k
            row[_COARSE_BEFORE_AT + k] = (coarse[i - distance] - mean) * gain
            row[_COARSE_AFTER_AT + k] = (coarse[i + distance] - mean) * gain
        for k in range(_ENVELOPE):
            distance = _ENVELOPE_FROM + _ENVELOPE_STEP * k
            for side, j in enumerate((i - distance, i + distance)):
                top = max(envelope[j - _ENVELOPE_SLACK], envelope[j], envelope[j + _ENVELOPE_SLACK])
                row[_ENVELOPE_AT + 2 * k + side] = 4 * top / (top + size) - 1
        for k in range(_LEVELS):
            row[_LEVELS_AT + k] = np.log(size / level[k])
        row[_STEEPNESS] = 2 * np.log(size / reach) - 0.5
        row[_NEAR_START] = max(0, 1 - position / _EDGE)
        row[_NEAR_END] = max(0, 1 - (len(y) - position) / _EDGE)
        for k in range(SHAPE_FEATURES):
            row[k] = min(max(row[k], np.float32(-_LIMIT)), np.float32(_LIMIT))
        sizes[c] = np.log(size)
    return positions, sizes, features
