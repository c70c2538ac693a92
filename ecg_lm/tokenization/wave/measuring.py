"""Cutting each beat out of every lead, and the values of the fields of beats, template beats and beatless seconds."""

from typing import NamedTuple

import numpy as np

from ...signal.conditioning import WORKING_RATE
from ...signal.jit import compiled

Values = dict[str, np.ndarray]  # of some fields, by name

# A cut beat, in samples at the working rate. These are part of format 2.
BEFORE, AFTER = round(0.32 * WORKING_RATE), round(0.56 * WORKING_RATE)
POINTS = BEFORE + AFTER + 1
_QRS_ON, _QRS_OFF = BEFORE - round(0.088 * WORKING_RATE), BEFORE + round(0.112 * WORKING_RATE)
SPANS = {"P": slice(0, _QRS_ON), "QRS": slice(_QRS_ON, _QRS_OFF), "T": slice(_QRS_OFF, POINTS)}
_LEVEL = _QRS_ON  # the three points around this one, just before the complex, are taken for zero volts
_CENTRING = round(0.104 * WORKING_RATE)


@compiled
def centres_of(signal: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each complex's centre of slope over the leads, which does not depend on who marked its peak.

    `weights`, `(beats, leads)`, is how much each lead counts, whatever its size.
    """
    leads, length = signal.shape
    centres, reach = peaks.copy(), 2 * _CENTRING
    energy, own = np.empty(2 * reach + 1), np.empty(2 * reach + 1)
    for b in range(len(peaks)):
        first = int(peaks[b]) - reach
        energy[:] = 0
        for lead in range(leads):
            total = 1e-60
            for k in range(len(own)):
                i = first + k
                own[k] = np.float64(signal[lead, i + 1] - signal[lead, i - 1]) ** 2 if 0 < i < length - 1 else 0.0
                total += own[k]
            for k in range(len(own)):
                energy[k] += own[k] * (weights[b, lead] / total)
        for _ in range(3):
            total = weighted = 0.0
            for k in range(len(energy)):
                weight = max(0.0, 1 - ((first + k - centres[b]) / _CENTRING) ** 2) * energy[k]
                total += weight
                weighted += weight * k
            if total > 0:
                centres[b] = first + weighted / total
    return centres


@compiled
def cut_out(signal: np.ndarray, centres: np.ndarray, back: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """`(leads, beats, POINTS)` by cubic interpolation, held level beyond `back` and `ahead` samples from the centre."""
    leads, length = signal.shape
    out = np.zeros((leads, len(centres), POINTS), np.float32)
    for b in range(len(centres)):
        whole = int(centres[b])
        t = np.float32(centres[b] - whole)
        half = np.float32(0.5) * t
        w0 = half * (t * (2 - t) - 1)
        w2 = half * (t * (4 - 3 * t) + 1)
        w3 = half * t * (t - 1)
        w1 = np.float32(1) - w0 - w2 - w3
        first = max(0, BEFORE - back[b], BEFORE + 1 - whole)
        last = min(POINTS, BEFORE + ahead[b] + 1, BEFORE + length - 2 - whole)
        if last <= first:
            continue
        for lead in range(leads):
            row = out[lead, b, first:]
            y = signal[lead, whole - BEFORE + first - 1 :]
            for k in range(last - first):
                row[k] = w0 * y[k] + w1 * y[k + 1] + w2 * y[k + 2] + w3 * y[k + 3]
            beat = out[lead, b]
            for k in range(first):
                beat[k] = beat[first]
            for k in range(last, POINTS):
                beat[k] = beat[last - 1]
            level = (beat[_LEVEL - 1] + beat[_LEVEL] + beat[_LEVEL + 1]) / np.float32(3)
            for k in range(POINTS):
                beat[k] -= level
    return out


@compiled
def _copy_row(source: np.ndarray, target: np.ndarray) -> None:
    """Faster to compile, and to run, than assigning to a slice."""
    for k in range(len(source)):
        target[k] = source[k]


@compiled
def _sort_rows(stack: np.ndarray, count: int) -> None:
    """Sort every column of the first `count` rows at once."""
    for j in range(1, count):
        for i in range(j, 0, -1):
            upper, lower = stack[i], stack[i - 1]
            for k in range(stack.shape[1]):
                lower[k], upper[k] = min(lower[k], upper[k]), max(lower[k], upper[k])


# A beat: its timing, and on each lead its shape and its contrast with earlier beats.

HISTORY = 160  # beats: no value depends on earlier ones
_POOL, _POOL_STEP, _STACK = 96, 16, 9  # the earlier beat is a median of `_STACK` of the last `_POOL`
_SETTLING = 32  # until a recording has this many beats, that median is made anew for every beat
# The points of a cut beat that each wave keeps: slow waves need fewer.
KEPT = {
    "P": np.arange(SPANS["P"].start + 2, SPANS["P"].stop + 2, 2),
    "QRS": np.arange(SPANS["QRS"].start, SPANS["QRS"].stop),
    "T": np.arange(SPANS["T"].start, SPANS["T"].stop - 15, 3),
}
_ALL_KEPT = np.concatenate(list(KEPT.values()))
_QRS_AT, _T_AT = len(KEPT["P"]), len(KEPT["P"]) + len(KEPT["QRS"])  # where those waves begin among the kept points
_P, _QRS, _T = slice(0, _QRS_AT), slice(_QRS_AT, _T_AT), slice(_T_AT, None)


class Places(NamedTuple):
    """Runs of beats lie end to end, each from one lead of one block. Both of these have a row a beat.

    Attributes:
        among_held: Its place in its run, from 0.
        skipped: How many of the recording's beats came before that run.
    """

    among_held: np.ndarray
    skipped: np.ndarray


@compiled
def trailing_quantile(values: np.ndarray, places: np.ndarray, reach: int, quantile: float) -> np.ndarray:
    """A quantile of the `reach` values before each one in its own run, ignoring NaN. A run begins at place 0."""
    out = np.full(len(values), np.nan)
    held = np.empty(reach + 1)
    count = 0
    for i in range(len(values)):
        if places[i] == 0:
            count = 0
        if count:
            out[i] = held[int(quantile * (count - 1) + 0.5)]
        if not np.isnan(values[i]):
            at = count
            while at and held[at - 1] > values[i]:
                held[at] = held[at - 1]
                at -= 1
            held[at] = values[i]
            count += 1
        if places[i] >= reach and not np.isnan(values[i - reach]):
            count -= 1
            for at in range(count):
                held[at] = held[at + 1] if held[at] >= values[i - reach] else held[at]
    return out


def timing_values(rr: np.ndarray, places: np.ndarray) -> Values:
    """From the interval before each beat, in seconds. In a long run of early beats the near median is itself early."""
    log = np.log(np.maximum(rr, 0.01))
    return {
        "RR": log,
        "STEP": log - np.where(places > 0, np.roll(log, 1), np.nan),
        "NEAR": log - trailing_quantile(log, places, 8, 0.5),
        "FAR": log - trailing_quantile(log, places, 128, 0.5),
        "SLOW": log - trailing_quantile(log, places, 48, 0.88),
    }


@compiled
def _earlier(waves: np.ndarray, merit: np.ndarray, places: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """For each beat, the median of earlier ones of the highest merit in its run; NaN if none has any."""
    out = np.full(waves.shape, np.nan, np.float32)
    stack = np.empty((_STACK, waves.shape[1]), np.float32)
    ranked = np.empty(_POOL, np.int64)
    for b in range(1, len(waves)):
        number = skipped[b] + places[b]
        if places[b] and number > _SETTLING and number % _POOL_STEP:
            _copy_row(out[b - 1], out[b])
            continue
        count = 0
        for other in range(b - min(places[b], _POOL), b):
            if merit[other] > 0:
                at = count
                while at and merit[ranked[at - 1]] < merit[other]:
                    ranked[at] = ranked[at - 1]
                    at -= 1
                ranked[at] = other
                count += 1
        if count:
            pool = min(count, max(5, int(0.3 * count)))
            taken = min(pool - 1 + pool % 2, _STACK)
            for j in range(taken):
                _copy_row(waves[ranked[j * pool // taken if pool > _STACK else j]], stack[j])
            _sort_rows(stack, taken)
            _copy_row(stack[taken // 2], out[b])
    return out


@compiled
def _kept_points(beats: np.ndarray) -> np.ndarray:
    """The points of `KEPT`. P loses its level and slope, which are mostly the last beat's T wave."""
    out = np.empty((len(beats), len(_ALL_KEPT)), np.float32)
    middle = (_QRS_AT - 1) / 2
    for b in range(len(beats)):
        level = slope = 0.0
        for k in range(len(_ALL_KEPT)):
            out[b, k] = beats[b, _ALL_KEPT[k]]
        for k in range(_QRS_AT):
            level += out[b, k] / _QRS_AT
            slope += out[b, k] * (k - middle) * 12 / (_QRS_AT**3 - _QRS_AT)
        for k in range(_QRS_AT):
            out[b, k] -= level + slope * (k - middle)
    return out


@compiled
def _sizes(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each complex's range; its RMS over that of its slope, which grows with its width; and its own RMS."""
    ranges = np.empty(len(kept), np.float32)
    widths = np.empty(len(kept))
    sizes = np.empty(len(kept))
    for b in range(len(kept)):
        low = high = kept[b, _QRS_AT]
        power = slopes = 1e-70
        for k in range(_QRS_AT + 1, _T_AT):
            low, high = min(low, kept[b, k]), max(high, kept[b, k])
            power += np.float64(kept[b, k]) ** 2
            slopes += np.float64(kept[b, k] - kept[b, k - 1]) ** 2
        ranges[b] = high - low + 1e-30
        widths[b] = np.sqrt(power / slopes)
        sizes[b] = np.sqrt(power)
    return ranges, widths, sizes


@compiled
def _compare(a: np.ndarray, b: np.ndarray, size: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Row by row and apart from their levels, the log RMS distance over `size`, and Fisher's z of the correlation."""
    distance = np.empty(len(a))
    match = np.empty(len(a))
    points = stop - start
    for row in range(len(a)):
        sum_a = sum_b = aa = bb = ab = 0.0
        scale = 1 / np.float64(size[row])
        left = a[row, start:stop]
        right = b[row, start:stop]
        for k in range(points):
            u, v = left[k] * scale, right[k] * scale
            sum_a = sum_a + u
            sum_b = sum_b + v
            aa = aa + u * u
            bb = bb + v * v
            ab = ab + u * v
        aa = aa - sum_a * sum_a / points
        bb = bb - sum_b * sum_b / points
        ab = ab - sum_a * sum_b / points
        distance[row] = abs(aa + bb - 2 * ab) / points + 1e-7
        match[row] = 0.999 * ab / np.sqrt(abs(aa * bb) + 1e-14)
    return 0.5 * np.log(distance), 0.5 * np.log((1 + match) / (1 - match))


def lead_values(beats: np.ndarray, merit: np.ndarray, places: Places) -> Values:
    """The fields of the word `beat_lead`, each with a row a beat.

    Args:
        beats: `(beats, POINTS)`, each of one lead in its own unit, at 125 Hz. `SPANS` has each wave's points.
        merit: Beats of high merit stand for the template; those of none never do.
        places: Which beats come before which. No other beat may count towards a beat's values.
    """
    own = _kept_points(beats)
    earlier = _earlier(own, merit, *places)
    last = own[np.arange(len(own)) - (places.among_held > 0)]
    size, width, rms = _sizes(own)
    earlier_size, earlier_width, earlier_rms = _sizes(earlier)
    p_distance, p_match = _compare(own, earlier, earlier_size, 0, _QRS_AT)
    qrs_distance, qrs_match = _compare(own, earlier, earlier_size, _QRS_AT, _T_AT)
    shape = own / size[:, None]
    change = (own - earlier) / earlier_size[:, None]
    change[np.isnan(earlier_size)] = 0
    earlier_p = earlier[:, _P] / earlier_size[:, None]
    p_size = np.fmax(np.sqrt(np.einsum("ij,ij->i", earlier_p, earlier_p) / _QRS_AT), 0) + np.float32(0.01)
    return {
        "P": shape[:, _P],
        "QRS": shape[:, _QRS],
        "T": shape[:, _T],
        "SIZE": np.log(size),
        "WIDTH": np.log(width),
        "dP": change[:, _P] / p_size[:, None],
        "dQRS": change[:, _QRS],
        "PDIST": p_distance,
        "PODD": p_distance - trailing_quantile(p_distance, places.among_held, 32, 0.3),
        "PMATCH": p_match,
        "PLAST": _compare(own, last, earlier_size, 0, _QRS_AT)[1],
        "QDIST": qrs_distance,
        "QODD": qrs_distance - trailing_quantile(qrs_distance, places.among_held, 32, 0.3),
        "QMATCH": qrs_match,
        "QLAST": _compare(own, last, earlier_size, _QRS_AT, _T_AT)[0],
        "QSIZE": np.log(rms / earlier_rms),
        "QWIDE": np.log(width / earlier_width),
        "TDIST": _compare(own, earlier, earlier_size, _T_AT, own.shape[1])[0],
    }


# The template beat: each lead's average of ten seconds' commonest beats, and what it leaves.

WINDOW = round(10 * WORKING_RATE)
_ALIKE = 0.85  # the correlation over all leads from which two complexes are of one kind
_REST_SLOPE = round(0.048 * WORKING_RATE)  # the change over this long favours atrial waves over drift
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
            _copy_row(beats[b], stack[count])
            count += 1
    _sort_rows(stack, count)
    dropped = (count + 1) // 4
    for row in range(dropped, count - dropped):
        for k in range(POINTS):
            out[k] += stack[row, k] / (count - 2 * dropped)


@compiled
def _rest(y: np.ndarray, centres: np.ndarray, taken: np.ndarray, template: np.ndarray) -> tuple[float, float, float]:
    """The size, period in samples and regularity of what is left between complexes once `template` is taken away."""
    first = max(_REST_SLOPE, int(centres[0]) - BEFORE)
    rest = np.zeros(max(0, min(len(y), int(centres[-1]) + AFTER) - first) + _LONGEST_CYCLE, np.float32)
    known = np.zeros(len(rest), np.float32)
    size = np.float32(template.max() - template.min() + 1e-30)
    for b in range(len(centres)):
        centre = int(centres[b] + 0.5)
        following = int(centres[b + 1] + 0.5) if b + 1 < len(centres) else centre + AFTER
        coming = b + 1 < len(centres) and taken[b + 1]
        start = centre + _QRS_OFF - BEFORE + _REST_SLOPE
        stop = min(following + _QRS_ON - BEFORE, len(y))
        for i in range(start if taken[b] else max(start, centre + AFTER), stop):
            change = y[i] - y[i - _REST_SLOPE]
            since = i - centre + BEFORE
            until = i - following + BEFORE
            if coming and until >= _REST_SLOPE and since > BEFORE + 2 * (following - centre) // 3:
                change -= template[until] - template[until - _REST_SLOPE]
            elif since < POINTS:
                change -= template[since] - template[since - _REST_SLOPE]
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


# A second without beats.

CONTEXT = round(2 * WORKING_RATE)  # samples that end with the second
_SECOND = round(WORKING_RATE)
_BEATLESS_SLOPE = round(0.04 * WORKING_RATE)
_LAGS = slice(round(0.096 * WORKING_RATE), round(0.8 * WORKING_RATE))


def beatless_values(pieces: np.ndarray) -> Values:
    """From `(pieces, CONTEXT)`."""
    size = np.ptp(pieces[:, -_SECOND:], axis=1)
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) / (np.ptp(pieces, axis=1, keepdims=True) + 1e-30)
    slopes = pieces[:, _BEATLESS_SLOPE:] - pieces[:, :-_BEATLESS_SLOPE]
    power = np.mean(slopes**2, axis=1) + 1e-12
    sums = np.fft.irfft(np.abs(np.fft.rfft(slopes, 2 * CONTEXT)) ** 2)[:, _LAGS]
    repeats = sums / (slopes.shape[1] * power[:, None])
    return {
        "SIZE": np.log(size + 1e-30),
        "PERIOD": np.log((repeats.argmax(axis=1) + _LAGS.start) / WORKING_RATE),
        "REPEAT": repeats.max(axis=1),
        "SMOOTH": np.log((pieces.std(axis=1) + 1e-9) / (np.diff(pieces).std(axis=1) + 1e-9)),
        "SPIKY": np.log(np.mean(slopes**4, axis=1) / power**2 + 1e-9),
    }
