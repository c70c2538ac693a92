"""The values of the template beat's fields: each lead's average of ten seconds' commonest beats, and what it leaves."""

import numpy as np

from ...signal.conditioning import WORKING_RATE
from ...signal.jit import compiled
from .beat_values import Values
from .cutting import AFTER, BEFORE, POINTS, SPANS, copy_row, sort_rows

WINDOW = round(10 * WORKING_RATE)
_ALIKE = 0.85  # the correlation over all leads from which two complexes are of one kind
_QRS_ON, _QRS_OFF = SPANS["QRS"].start, SPANS["QRS"].stop
_SLOPE = round(0.048 * WORKING_RATE)  # the change over this long favours atrial waves over drift
_SHORTEST_CYCLE, _LONGEST_CYCLE = round(0.112 * WORKING_RATE), round(0.336 * WORKING_RATE)
_REST_VALUES = 3
_SIZE, _CYCLE, _STEADY = range(_REST_VALUES)  # of what the template beat leaves


@compiled
def _commonest(beats: np.ndarray, weights: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """Which of `(leads, beats, POINTS)` are of the kind that fills the most time. `weights` is `(beats, leads)`."""
    leads, count, _ = beats.shape
    width = _QRS_OFF - _QRS_ON
    shapes = np.zeros((count, leads * width), np.float32)
    for lead in range(leads):
        trust, power = 0.0, 1e-60
        for b in range(count):
            qrs = beats[lead, b, _QRS_ON:_QRS_OFF]
            shape = shapes[b, lead * width :]
            mean = qrs.mean()
            for k in range(width):
                shape[k] = qrs[k] - mean
                power += np.float64(shape[k]) ** 2
            trust += weights[b, lead]
        scale = np.float32(min(np.sqrt(trust / power), 1e30))
        for b in range(count):
            for k in range(width):
                shapes[b, lead * width + k] *= scale
    products = np.empty((count, count))
    for a in range(count):
        for b in range(a + 1):
            total = np.float32(0)
            for k in range(leads * width):
                total += shapes[a, k] * shapes[b, k]
            products[a, b] = products[b, a] = total
    alike = np.empty((count, count), np.bool_)
    best = 0
    most = -1.0
    for a in range(count):
        time = 0.0
        for b in range(count):
            correlation = products[a, b] / np.sqrt(products[a, a] * products[b, b] + 1e-60)
            alike[a, b] = a == b or correlation > _ALIKE
            time += alike[a, b] * correlation * (0.6 if np.isnan(rr[b]) else min(rr[b], 2.0))
        if time > most:
            best, most = a, time
    return alike[best]


@compiled
def _average(beats: np.ndarray, taken: np.ndarray, stack: np.ndarray, out: np.ndarray) -> None:
    """Point by point, the mean of the middle half of the `taken` beats."""
    count = 0
    for b in range(len(beats)):
        if taken[b]:
            copy_row(beats[b], stack[count])
            count += 1
    sort_rows(stack, count)
    dropped = (count + 1) // 4
    for row in range(dropped, count - dropped):
        for k in range(POINTS):
            out[k] += stack[row, k] / (count - 2 * dropped)


@compiled
def _rest(y: np.ndarray, centres: np.ndarray, taken: np.ndarray, template: np.ndarray) -> tuple[float, float, float]:
    """The size, period in samples and regularity of what is left between complexes once `template` is taken away."""
    first = max(_SLOPE, int(centres[0]) - BEFORE)
    rest = np.zeros(max(0, min(len(y), int(centres[-1]) + AFTER) - first) + _LONGEST_CYCLE, np.float32)
    known = np.zeros(len(rest), np.float32)
    size = np.float32(template.max() - template.min() + 1e-30)
    for b in range(len(centres)):
        centre = int(centres[b] + 0.5)
        following = int(centres[b + 1] + 0.5) if b + 1 < len(centres) else centre + AFTER
        coming = b + 1 < len(centres) and taken[b + 1]
        start = centre + _QRS_OFF - BEFORE + _SLOPE
        stop = min(following + _QRS_ON - BEFORE, len(y))
        for i in range(start if taken[b] else max(start, centre + AFTER), stop):
            change = y[i] - y[i - _SLOPE]
            since = i - centre + BEFORE
            until = i - following + BEFORE
            if coming and until >= _SLOPE and since > BEFORE + 2 * (following - centre) // 3:
                change -= template[until] - template[until - _SLOPE]
            elif since < POINTS:
                change -= template[since] - template[since - _SLOPE]
            rest[i - first], known[i - first] = change / size, 1
    count, power = known.sum(), (rest * rest).sum()
    if count < 4 * _LONGEST_CYCLE or power <= 0:
        return np.nan, np.nan, np.nan
    best, cycle = -np.inf, 0
    for lag in range(_SHORTEST_CYCLE, _LONGEST_CYCLE + 1, 2):
        total = pairs = np.float32(0)
        later, later_known = rest[lag:], known[lag:]
        for i in range(len(later)):
            total += rest[i] * later[i]
            pairs += known[i] * later_known[i]
        correlation = total / (pairs + 0.1 * count) / (power / count)
        if correlation > best:
            best, cycle = correlation, lag
    return 0.5 * np.log(power / count), float(cycle), float(best)


@compiled
def average_windows(
    signal: np.ndarray, beats: np.ndarray, centres: np.ndarray, rr: np.ndarray, weights: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each `(first, last)` range of beats: each lead's template, its rest, whether it has one; and the count."""
    leads = len(beats)
    template = np.zeros((len(edges), leads, POINTS), np.float32)
    rests = np.full((len(edges), leads, _REST_VALUES), np.nan)
    seen = np.zeros((len(edges), leads), np.bool_)
    counts = np.zeros(len(edges))
    for window in range(len(edges)):
        first, last = edges[window]
        kind = _commonest(beats[:, first:last], weights[first:last], rr[first:last])
        counts[window] = kind.sum()
        stack = np.empty((last - first, POINTS), np.float32)
        for lead in range(leads):
            weight = weights[first:last, lead]
            taken = kind & (weight > 0.5)
            if taken.sum() < 3:
                taken = kind & (weight > 0)
            seen[window, lead] = taken.any()
            if seen[window, lead]:
                _average(beats[lead, first:last], taken, stack, template[window, lead])
                size, cycle, steady = _rest(signal[lead], centres[first:last], taken, template[window, lead])
                rests[window, lead, _SIZE] = size
                rests[window, lead, _CYCLE] = cycle
                rests[window, lead, _STEADY] = steady
    return template, rests, seen, counts


def template_values(counts: np.ndarray, template: np.ndarray, rests: np.ndarray) -> tuple[Values, Values]:
    """The values of template beats of so many beats each, and of their lead words, `(words, POINTS)`."""
    rest, cycle, steady = rests.T
    size = np.ptp(template, axis=1) + np.float32(1e-30)
    values = {"SIZE": np.log(size), "template": template / size[:, None], "REST": rest, "CYCLE": cycle / WORKING_RATE}
    return {"USUAL": np.log(counts)}, values | {"STEADY": steady}
