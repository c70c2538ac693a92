"""The values of a beat's fields: its timing, and on each lead its shape and its contrast with earlier beats."""

from typing import NamedTuple

import numpy as np

from ...signal.jit import compiled
from .cutting import SPANS, copy_row, sort_rows

Values = dict[str, np.ndarray]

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
            copy_row(out[b - 1], out[b])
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
                copy_row(waves[ranked[j * pool // taken if pool > _STACK else j]], stack[j])
            sort_rows(stack, taken)
            copy_row(stack[taken // 2], out[b])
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
