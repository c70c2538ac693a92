"""The R-peak detector that vocabularies of format 1 hold the weights of: candidates, judged by three small perceptrons.

The first sees a candidate's shape. The other two, in turn, also see what the one before believed of its neighbours.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from ...signal.conditioning import WORKING_RATE, Conditioned, blocks, moving_mean
from ...signal.jit import compiled

# QRS candidates. Their features are ratios, and each waveform is turned to its main deflection.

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


# How a candidate fits among its neighbours. The gains and offsets bring each feature to about -1 to 1.

_SLOPES = 32  # a snippet's slopes, with zeros added for the CPU's vectors
_TYPICAL_INTERVAL = 100.0  # samples
_BEATS_A_GROUP = 4  # that share one usual interval

# The features' columns: of the rhythm, of all the candidates in reach, and then of each of the nearest.
_BACK, _AHEAD, _SPAN, _INTERVAL, _CLOSE_BACK, _CLOSE_AHEAD, _INTERPOSED, _MISTIMED = range(8)
_MEAN_ALIKE, _BEST_ALIKE, _MATCHES, _MEAN_SIZE, _SIZE_SPREAD, _BELIEVED, _COHERENCE, _OWN_BELIEF = range(8, 16)
_NEIGHBOURS_AT = _OWN_BELIEF + 1
_NEIGHBOURS, _NEIGHBOUR_FEATURES = 4, 4  # on each side; and for each
_ITS_BELIEF, _ITS_SIZE, _ITS_LIKENESS, _ITS_CLOSENESS = range(_NEIGHBOUR_FEATURES)
CONTEXT_FEATURES = _NEIGHBOURS_AT + 2 * _NEIGHBOURS * _NEIGHBOUR_FEATURES


@compiled
def likeness(features: np.ndarray, reach: int) -> np.ndarray:
    """`[c, k]` is the correlation of candidate `c`'s waveform with that of candidate `c + k + 1`."""
    n = len(features)
    unit = np.zeros((n, _SLOPES), np.float32)
    for c in range(n):
        for k in range(SNIPPET - 2):
            unit[c, k] = features[c, k + 2] - features[c, k]
        unit[c] /= np.sqrt((unit[c] * unit[c]).sum()) + np.float32(1e-6)
    out = np.zeros((n, reach), np.float32)
    for c in range(n):
        for k in range(min(reach, n - 1 - c)):
            a = unit[c]
            b = unit[c + k + 1]
            total = np.float32(0)
            for j in range(_SLOPES):
                total += a[j] * b[j]
            out[c, k] = abs(total)
    return out


@compiled
def _rhythm(positions: np.ndarray, belief: np.ndarray, out: np.ndarray) -> None:
    """How each candidate would fit between the believed beats, in units of their usual interval."""
    beats = positions[belief > 0.5]
    intervals = np.diff(beats)
    usual = np.full(len(beats) // _BEATS_A_GROUP + 1, _TYPICAL_INTERVAL)
    for b in range(len(usual)):
        if len(intervals):
            first = _BEATS_A_GROUP * b
            usual[b] = np.median(intervals[max(0, first - 5) : first + 6])
    b = 0
    for c, position in enumerate(positions):
        while b < len(beats) and beats[b] < position:
            b += 1
        after = b + 1 if b < len(beats) and beats[b] == position else b
        interval = usual[b // _BEATS_A_GROUP]
        back = position - beats[b - 1] if b else max(interval, position)
        ahead = beats[after] - position if after < len(beats) else interval
        out[c, _BACK] = min(back / interval, 3) - 1
        out[c, _AHEAD] = min(ahead / interval, 3) - 1
        out[c, _SPAN] = min((back + ahead) / interval, 4) - 2
        out[c, _INTERVAL] = np.log(interval / _TYPICAL_INTERVAL)
        out[c, _CLOSE_BACK] = 30 / (back + 10)
        out[c, _CLOSE_AHEAD] = 30 / (ahead + 10)
        out[c, _INTERPOSED] = min(abs((back + ahead) / interval - 1), 0.5) * 4 - 1
        out[c, _MISTIMED] = min(abs(back / interval - 1), abs(ahead / interval - 1), 0.5) * 4 - 1


@compiled
def context_features(positions: np.ndarray, sizes: np.ndarray, alike: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Describe each candidate by its neighbours, given the current `belief` (0 to 1) that each is a beat."""
    n, reach = alike.shape
    out = np.zeros((n, CONTEXT_FEATURES), np.float32)
    _rhythm(positions, belief, out)
    for c in range(n):
        row = out[c]
        weight = mean_alike = best_alike = mean_size = spread = matches = count = coherence = 0.0
        for other in range(max(0, c - reach), min(n, c + reach + 1)):
            if other == c:
                continue
            distance = abs(other - c)
            same = alike[min(c, other), distance - 1]
            trust = belief[other]
            ratio = min(max(sizes[other] - sizes[c], -3.0), 3.0)
            if distance <= _NEIGHBOURS:
                side = 1 if other > c else 0
                at = _NEIGHBOURS_AT + _NEIGHBOUR_FEATURES * (2 * (distance - 1) + side)
                apart = abs(positions[other] - positions[c])
                row[at + _ITS_BELIEF] = 2 * trust - 1
                row[at + _ITS_SIZE] = ratio
                row[at + _ITS_LIKENESS] = 2 * same - 1
                row[at + _ITS_CLOSENESS] = 160 * distance / (apart + 40 * distance) - 1.5
            count += 1
            weight += trust
            mean_alike += trust * same
            best_alike = max(best_alike, trust * same)
            matches += trust * max(0.0, same - 0.8 - 0.2 * abs(ratio))
            mean_size += trust * ratio
            spread += trust * ratio * ratio
            coherence += trust * max(alike[other, 0], alike[other, 1], alike[other, 2])
        weight += 0.1
        row[_MEAN_ALIKE] = 4 * mean_alike / weight - 3
        row[_BEST_ALIKE] = 4 * best_alike - 3
        row[_MATCHES] = 15 * matches / weight - 1
        row[_MEAN_SIZE] = 2 * mean_size / weight
        row[_SIZE_SPREAD] = 3 * np.sqrt(max(0.0, spread / weight - (mean_size / weight) ** 2))
        row[_BELIEVED] = 4 * weight / (count + 1) - 2
        row[_COHERENCE] = 6 * coherence / weight - 5
        row[_OWN_BELIEF] = 4 * belief[c] - 2
    return out


# The perceptrons.

STAGES = 3
_LAYERS = 3
_HOPELESS = 0.02  # candidates below this belief after the first stage are dropped
_SURE, _COMPANY = 0.95, int(5 * WORKING_RATE)
_REACH = 12  # candidates on each side that each is compared with
_BLOCK, _MARGIN = 400 * CELL, 12 * CELL
_REFRACTORY = int(0.19 * WORKING_RATE)

Weights = Mapping[str, np.ndarray]


def _perceptron(weights: Weights, stage: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the belief and the last hidden layer."""
    for layer in range(_LAYERS):
        hidden = np.maximum(x, 0, out=x) if layer else x
        x = hidden @ weights[f"{stage}.{layer}.weight"]
        x += weights[f"{stage}.{layer}.bias"]
    return expit(x[:, 0]), hidden


def _judge(signal: np.ndarray, gap: np.ndarray, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The candidates in a piece of conditioned signal, and the belief that each is a beat."""
    positions, sizes, shapes = find_candidates(signal, gap)
    belief, hidden = _perceptron(weights, 0, shapes)
    keep = belief > _HOPELESS
    positions = positions[keep]
    sizes = sizes[keep]
    belief = belief[keep]
    hidden = hidden[keep]
    alike = likeness(shapes[keep], _REACH)
    for stage in range(1, STAGES):
        inputs = np.hstack([context_features(positions, sizes, alike, belief), hidden])
        belief, _ = _perceptron(weights, stage, inputs)
    return positions, belief


@compiled
def _keep_best(positions: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Indices of the believed candidates; of two within the refractory period, the likelier."""
    kept = np.empty(len(positions), np.int64)
    count = 0
    for c in range(len(positions)):
        if belief[c] > 0.5:
            if count == 0 or positions[c] - positions[kept[count - 1]] > _REFRACTORY:
                count += 1
            elif belief[c] <= belief[kept[count - 1]]:
                continue
            kept[count - 1] = c
    return kept[:count]


def find_complexes(lead: Conditioned, weights: Weights) -> np.ndarray:
    """The centre of each QRS complex, as sorted indices at the working rate."""
    positions, beliefs = [], []
    for low, start, stop, high in blocks(len(lead.signal), _BLOCK, _MARGIN):
        found, belief = _judge(lead.signal[low:high], lead.gap[low:high], weights)
        inside = (found >= start - low) & (found < stop - low)
        positions.append(found[inside] + low)
        beliefs.append(belief[inside])
    found = np.concatenate(positions)
    belief = np.concatenate(beliefs)
    best = _keep_best(found, belief)
    found, sure = found[best], found[best[belief[best] > _SURE]]
    # Noise yields a doubtful beat now and then, but seldom two sure ones close together.
    company = np.searchsorted(sure, found + _COMPANY) - np.searchsorted(sure, found - _COMPANY)
    return found[company >= (2 if len(lead.signal) > _COMPANY else 1)]
