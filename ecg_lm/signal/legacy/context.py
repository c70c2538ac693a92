"""How a QRS candidate fits among its neighbours. The gains and offsets bring each feature to about -1 to 1."""

import numpy as np

from ..jit import compiled
from .candidates import SNIPPET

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
