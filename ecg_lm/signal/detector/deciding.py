"""From the leads' vote to beats. In noise, a doubtful hump is also weighed against the beats before it."""

import numpy as np

from ..conditioning import WORKING_RATE
from ..jit import compiled_brief, compiled_exactly
from .network import CELL, FRAME, SLOPE

# All odds are log odds.
_POSSIBLE, _LIKELY, _SURE = -3.0, -0.35, 0.7
_REFRACTORY = round(
    0.16 * WORKING_RATE / FRAME
)  # frames on each side, within which only the likeliest hump can be a beat
_REACH = round(0.08 * WORKING_RATE)  # samples on each side of a hump in which its steepest slope is sought

# Earlier beats count for nothing at the first odds of noise, and in full from the second.
_CLEAN, _NOISY = -5.0, -3.0
_TIMING_WEIGHT, _CHANCE_MISTIMING = 7.5, 0.28  # mistiming is the distance from a whole number of intervals
_IRREGULAR = 0.22  # the usual mistiming from which timing says nothing, as in AF
_SIZE_WEIGHT, _USUAL_MISFIT, _WORST_MISFIT = 1.0, 0.4, 0.9  # misfit is the log ratio of steepness to the beats'
_BEATS_FOR_A_SIZE = 3
_LONGEST_RR = 2.4 * WORKING_RATE / FRAME

# Noise yields a likely hump now and then, but seldom several sure ones. Without such company a beat must be
# likelier, by `_DOUBT` for each unit of the odds of noise above `_QUIET`. Less company will do early in a recording.
_COMPANY, _COMPANY_FRAMES = 2.2, round(10 * WORKING_RATE / FRAME)
_DOUBT, _QUIET = 2.2, -0.8


@compiled_brief
def _humps(odds: np.ndarray) -> np.ndarray:
    """The frames that may be beats, and are likelier than those around them."""
    found, count = np.empty(len(odds), np.int64), 0
    for frame in range(len(odds)):
        best = odds[frame] > _POSSIBLE
        if best:
            for other in range(max(0, frame - _REFRACTORY), min(len(odds), frame + _REFRACTORY + 1)):
                if odds[other] > odds[frame] or (other < frame and odds[other] == odds[frame]):
                    best = False
        if best:
            found[count] = frame
            count += 1
    return found[:count]


@compiled_brief
def _log_steepness(y: np.ndarray, frame: int) -> float:
    centre, top = frame * FRAME + FRAME // 2, 1e-35
    for i in range(max(SLOPE, centre - _REACH), min(len(y), centre + _REACH)):
        top = max(top, abs(y[i] - y[i - SLOPE]))
    return np.log(top)


@compiled_brief
def _weighed(
    frames: np.ndarray, odds: np.ndarray, noise: np.ndarray, signal: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Each hump's odds, raised if its time and steepness fit the beats before it, and lowered if they do not."""
    out = np.empty(len(frames))
    sizes = np.zeros(len(signal))
    steepness = np.zeros(len(signal))
    seen = np.zeros(len(signal))  # how many sure beats each lead has shown
    last, rr, irregularity, intervals = -1e9, 0.0, _IRREGULAR, 0
    for hump in range(len(frames)):
        frame = frames[hump]
        cycles = (frame - last) / rr if rr else 0.0
        mistiming = abs(cycles - np.rint(cycles)) if cycles > 0.5 else 0.5
        bonus = 0.0
        if frame - last < _LONGEST_RR:
            bonus += _TIMING_WEIGHT * (_CHANCE_MISTIMING - mistiming) * max(0.0, 1 - irregularity / _IRREGULAR)
        for lead in range(len(signal)):
            if shares[lead, frame] > 0:
                steepness[lead] = _log_steepness(signal[lead], frame)
                misfit = min(abs(steepness[lead] - sizes[lead]), _WORST_MISFIT)
                if seen[lead] >= _BEATS_FOR_A_SIZE:
                    bonus += _SIZE_WEIGHT * (_USUAL_MISFIT - misfit) * shares[lead, frame]
        out[hump] = odds[frame] + bonus * min(max((noise[hump] - _CLEAN) / (_NOISY - _CLEAN), 0.0), 1.0)
        for lead in range(len(signal)):
            if odds[frame] > _SURE and shares[lead, frame] > 0:
                seen[lead] += 1
                sizes[lead] += (steepness[lead] - sizes[lead]) * max(1 / seen[lead], 0.2)
        if out[hump] > _LIKELY:
            if frame - last < _LONGEST_RR:
                if rr:
                    intervals += 1
                    irregularity += max(0.2, 1 / intervals) * (mistiming - irregularity)
                    skipped = cycles > 1.5 and mistiming < 0.1  # a beat was lost, and the rate is as it was
                    rr *= min(max(cycles, 0.75), 1.33) ** (0.05 if skipped else 0.3)
                else:
                    rr = frame - last
            last = frame
    return out


@compiled_exactly
def _accepted(frames: np.ndarray, weighed: np.ndarray, odds: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Which humps are likely beats, and have the company of sure ones or are likely enough to need none."""
    accepted = np.empty(len(frames), np.bool_)
    sureness = np.empty(len(frames) + 1)  # the total of the humps before each one
    sureness[0], oldest = 0.0, 0
    for hump in range(len(frames)):
        frame = frames[hump]
        sureness[hump + 1] = sureness[hump] + (1 + np.exp(-weighed[hump])) ** -3.0
        while frames[oldest] < frame - _COMPANY_FRAMES:
            oldest += 1
        accompanied = sureness[hump] - sureness[oldest] >= _COMPANY * min(max(frame / _COMPANY_FRAMES, 0.25), 1.0)
        alone = odds[frame] > np.float32(_LIKELY) + np.float32(_DOUBT) * (noise[hump] - np.float32(_QUIET))
        accepted[hump] = weighed[hump] > _LIKELY and (accompanied or alone)
    return accepted


def beat_frames(odds: np.ndarray, noise: np.ndarray, signal: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The frames of the beats, from the vote, each cell's noise on the cleanest lead, and the leads' shares."""
    frames = _humps(odds)
    noise = noise[frames // (CELL // FRAME)]
    return frames[_accepted(frames, _weighed(frames, odds, noise, signal, shares), odds, noise)]
