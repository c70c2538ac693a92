"""The R-peak detector, block by block: the network reads each lead, the leads vote, and each beat gets its tip.

All odds are log odds. No beat depends on more than 2.5 s of the future.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..io.recording import LazySignal
from .conditioning import WORKING_RATE, Span, resample_span, working_length
from .jit import compiled_brief, compiled_exactly
from .network import CELL, FRAME, SLOPE, Network, Reading, read_leads
from .threads import map_in_order, out_of_turn, spare_threads

# A block's core and margins are whole numbers of cells and of seconds, so that both tile the recording.
GRID = round(32 * WORKING_RATE)
_BLOCK, _BLOCK_BEFORE, _BLOCK_AFTER = 16 * GRID, 56 * CELL, 12 * CELL
_JOB_SAMPLES = 16 * round(10 * WORKING_RATE)  # short recordings go to a thread together, until they are this long


Signal = tuple[np.ndarray | LazySignal, float]  # `(samples, leads)`, and the sampling rate


@dataclass
class Block:
    """Part of a recording at the working rate. It answers for `start:stop`; its arrays begin earlier, at `low`.

    Attributes:
        signal: `(leads, samples)`, low-passed, with its baseline.
        gap: `(leads, samples)`, where a lead is missing or constant.
        reading: The network's outputs.
        peaks: The tips of the block's beats, as fractional samples of the whole recording.
        odds: `(frames,)`, the leads' vote on a beat, as log odds.
        coming: Roughly where the beats just after the block are.
    """

    low: int
    start: int
    stop: int
    signal: np.ndarray
    gap: np.ndarray
    reading: Reading
    peaks: np.ndarray
    odds: np.ndarray
    coming: np.ndarray


# The leads vote, each by how far the network trusts it.

_NEVER = np.float32(-30)
_BRIDGED, _DEAD = np.float32(30), np.float32(-1e4)  # what a bridged lead's trust loses, and a dead one's trust


@compiled_exactly
def _trusts(trust: np.ndarray, gap: np.ndarray, bridged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's trust less the highest in its frame, and where it is alive. A bridged lead yields to any other."""
    leads, frames = trust.shape
    out, alive = np.empty_like(trust), np.empty(trust.shape, np.bool_)
    for frame in range(frames):
        first, highest = frame * FRAME, np.float32(-np.inf)
        for lead in range(leads):
            alive[lead, frame] = not (gap[lead, first] and gap[lead, first + FRAME - 1])
            own = trust[lead, frame] - _BRIDGED if bridged[lead, first + FRAME // 2] else trust[lead, frame]
            out[lead, frame] = own if alive[lead, frame] else _DEAD
            highest = max(highest, out[lead, frame])
        for lead in range(leads):
            out[lead, frame] -= highest
    return out, alive


@compiled_exactly
def _tally(shares: np.ndarray, alive: np.ndarray, beat: np.ndarray) -> np.ndarray:
    """Each frame's mean of the leads' log odds. `shares` are scaled, in place, to add up to one over the live leads."""
    leads, frames = shares.shape
    odds = np.empty(frames, np.float32)
    for frame in range(frames):
        total = mean = np.float32(0)
        heard = False
        for lead in range(leads):
            if not alive[lead, frame]:
                shares[lead, frame] = 0
            total += shares[lead, frame]
            heard |= alive[lead, frame]
        for lead in range(leads):
            shares[lead, frame] /= max(total, np.float32(1e-9))
            mean += shares[lead, frame] * beat[lead, frame]
        odds[frame] = mean if heard else _NEVER
    return odds


def _vote(reading: Reading, gap: np.ndarray, bridged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log odds of a beat in each frame, and each lead's share in them."""
    if len(gap) == 1:
        alive = ~(gap[:, 0::FRAME] & gap[:, FRAME - 1 :: FRAME])
        return np.where(alive[0], reading.beat[0], _NEVER), alive.astype(np.float32)
    trusts, alive = _trusts(reading.trust, gap, bridged)
    shares = np.exp(trusts)  # compiled code rounds it otherwise, which would change some ids
    return _tally(shares, alive, reading.beat), shares


# In steady, wide tachycardia the network cannot tell which wave is the complex. There is still one beat a cycle.

_TORN_FROM, _TORN_TO = -2.2, 1.5  # the range of the highest log odds, lately, in which the network is undecided
_LATELY = round(1.3 * WORKING_RATE / CELL)  # cells
_TRUSTED_CELLS = 8  # the wave is read on the lead that had most say in so many
_FIBRILLATING = 0.7  # the log odds from which a steady wave is flutter, which has no beats
_STEADY_BEFORE, _STEADY_AFTER = round(1.3 * WORKING_RATE), round(1.0 * WORKING_RATE)  # samples in which it must repeat
_SHORTEST_PERIOD, _LONGEST_PERIOD = round(0.33 * WORKING_RATE), round(0.62 * WORKING_RATE)
_REPEATS = 0.7  # the correlation from one cycle to the next
_FASTER = 0.8  # a shorter period that repeats this share as well is the true one
_STEADY_SLOPE = round(0.032 * WORKING_RATE)
_BEAT, _NO_BEAT = 1.0, -4.0  # the log odds that replace the network's


@compiled_brief
def _period(y: np.ndarray) -> int:
    """In samples, if the signal's slope repeats itself; otherwise 0."""
    length = len(y) - _STEADY_SLOPE
    slope, sums = np.empty(length), np.empty(_LONGEST_PERIOD + 2)
    for i in range(length):
        slope[i] = y[i + _STEADY_SLOPE] - y[i]
    for lag in range(len(sums)):
        total, later = 0.0, slope[lag:]
        for i in range(length - lag):
            total += slope[i] * later[i]
        sums[lag] = total
    best = _SHORTEST_PERIOD
    for lag in range(_SHORTEST_PERIOD, len(sums)):
        if sums[lag] > sums[best]:
            best = lag
    for lag in range(_SHORTEST_PERIOD // 2, _SHORTEST_PERIOD):
        if sums[lag] > _FASTER * sums[best]:
            return 0
    repeats = sums[best] * length / (length - best) > _REPEATS * sums[0] > 0
    return best if repeats and best <= _LONGEST_PERIOD else 0


@compiled_brief
def _undecided(odds: np.ndarray) -> np.ndarray:
    """For each cell, whether the highest log odds lately are those of a torn vote."""
    frames = CELL // FRAME
    highest = np.full(len(odds) // frames, -np.inf)
    for frame in range(len(odds)):
        highest[frame // frames] = max(highest[frame // frames], odds[frame])
    out = np.empty(len(highest), np.bool_)
    for cell in range(len(highest)):
        lately = -np.inf
        for other in range(max(0, cell + 1 - _LATELY), cell + 1):
            lately = max(lately, highest[other])
        out[cell] = _TORN_FROM < lately < _TORN_TO
    return out


def _settle_steady_waves(odds: np.ndarray, signal: np.ndarray, reading: Reading, shares: np.ndarray) -> None:
    """Where the vote is undecided on a clean wave that repeats, put its narrower crests into `odds` as the beats."""
    frames, undecided = CELL // FRAME, _undecided(odds)
    if not undecided.any():
        return
    clean = ((reading.noise < 0) & (reading.fibrillation < _FIBRILLATING)).any(axis=0)
    for cell in np.flatnonzero(undecided & clean).tolist():
        start = cell * CELL
        own = slice(cell * frames, (cell + 1) * frames)
        if start < _STEADY_BEFORE or start + CELL + _STEADY_AFTER > signal.shape[1]:
            continue
        lead = shares[:, max(0, own.stop - _TRUSTED_CELLS * frames) : own.stop].sum(axis=1).argmax()
        y = signal[lead, start - _STEADY_BEFORE : start + CELL + _STEADY_AFTER]
        if period := _period(y):
            level = np.convolve(y, np.ones(period) / period, "valid")
            wave = y[period // 2 : period // 2 + len(level)] - level
            # Over whole cycles, the side with the narrower crests has the larger third moment.
            wave *= np.sign(np.sum(wave[: len(wave) // period * period] ** 3))
            first, reach = _STEADY_BEFORE - period // 2, int(0.6 * period)
            odds[own] = _NO_BEAT
            crest = first + int(wave[first : first + CELL].argmax())
            if wave[crest] >= wave[crest - reach : crest + reach].max():
                odds[own.start + (crest - first) // FRAME] = _BEAT


# From the vote to beats. In noise, a doubtful hump is also weighed against the beats before it.

_POSSIBLE, _LIKELY, _SURE = -3.0, -0.35, 0.7
_REFRACTORY = round(0.16 * WORKING_RATE / FRAME)  # frames on each side, within which only one hump can be a beat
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


def _beat_frames(odds: np.ndarray, noise: np.ndarray, signal: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The frames of the beats, from the vote, each cell's noise on the cleanest lead, and the leads' shares."""
    frames = _humps(odds)
    noise = noise[frames // (CELL // FRAME)]
    return frames[_accepted(frames, _weighed(frames, odds, noise, signal, shares), odds, noise)]


# Each beat's tip.

_TIP_REACH = round(0.056 * WORKING_RATE)  # samples on each side of a complex's centre
_LEVEL_REACH = round(0.104 * WORKING_RATE)
_CLEAR_LEAN = 0.4  # a complex that leans less to either side takes its tip from the side that its forerunners lean to
_MEMORY = 0.9  # of the running means over beats
_LOYALTY = 2.5  # how many times better another lead must have been, to take over the timing of the beats
_FADED = 0.05  # of the clearest lead's merit, below which the lead in charge is passed over for one beat

# The columns that describe one lead's view of one beat.
TOP, BOTTOM, LEAN, MERIT = range(4)


@compiled_brief
def _between_samples(y: np.ndarray, i: int) -> float:
    """The tip of the parabola through a sample and its neighbours."""
    curvature = y[i - 1] - 2 * y[i] + y[i + 1] if 0 < i < len(y) - 1 else 0.0
    return i + min(max((y[i - 1] - y[i + 1]) / (2 * curvature), -0.5), 0.5) if curvature != 0 else float(i)


@compiled_brief
def _views(signal: np.ndarray, frames: np.ndarray, beat: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`(beats, leads, 4)`: each complex's top and bottom, which stands out (1 to -1), and how well it shows."""
    leads, length = signal.shape
    out = np.empty((len(frames), leads, 4))
    for b in range(len(frames)):
        centre = frames[b] * FRAME + FRAME // 2
        for lead in range(leads):
            y, top, bottom = signal[lead], centre, centre
            for i in range(max(0, centre - _TIP_REACH), min(length, centre + _TIP_REACH)):
                top = i if y[i] > y[top] else top
                bottom = i if y[i] < y[bottom] else bottom
            before, after = centre - _LEVEL_REACH, centre + _LEVEL_REACH
            left = y[before if before >= 0 else min(after, length - 1)]
            right = y[after if after < length else before]
            level = (left + right) / 2
            rise = max(y[top] - level, 0.0)
            fall = max(level - y[bottom], 0.0)
            view = out[b, lead]
            view[TOP] = _between_samples(y, top)
            view[BOTTOM] = _between_samples(y, bottom)
            view[LEAN] = (rise - fall) / (rise + fall + 1e-30)
            view[MERIT] = shares[lead, frames[b]] / (1 + np.exp(-beat[lead, frames[b]]))
    return out


@compiled_brief
def _tips(views: np.ndarray, leans: np.ndarray, merits: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Each beat's tip. One lead and one side keep the job for as long as they serve, so that intervals do not jitter.

    `leans` and `merits` are running means for each lead, and `current` holds the lead in charge; all are updated.
    """
    out = np.empty(len(views))
    for b in range(len(views)):
        view, best, clearest = views[b], 0, 0
        for lead in range(len(view)):
            seen = view[lead, LEAN] if view[lead, MERIT] > 0 else 0.0
            leans[lead] = _MEMORY * leans[lead] + seen
            merits[lead] = _MEMORY * merits[lead] + view[lead, MERIT]
            best = lead if merits[lead] > merits[best] else best
            clearest = lead if view[lead, MERIT] > view[clearest, MERIT] else clearest
        if current[0] < 0 or merits[best] > _LOYALTY * merits[current[0]]:
            current[0] = best
        chosen = current[0] if view[current[0], MERIT] > _FADED * view[clearest, MERIT] else clearest
        lean = view[chosen, LEAN] if abs(view[chosen, LEAN]) > _CLEAR_LEAN else leans[chosen]
        out[b] = view[chosen, TOP if lean >= 0 else BOTTOM]
    return out


# Recordings are cut into blocks, which threads share.


class _Piece(NamedTuple):
    """The signal of a block, in a recording of this `length` at the working rate."""

    low: int
    start: int
    stop: int
    length: int
    span: Span


def _piece(signal: np.ndarray | LazySignal, sampling_rate: float, start: int) -> _Piece:
    length = working_length(len(signal), sampling_rate, WORKING_RATE)
    stop = min(start + _BLOCK, length)
    low = max(0, start - _BLOCK_BEFORE)
    high = min(stop + _BLOCK_AFTER, length)
    return _Piece(low, start, stop, length, resample_span(signal, sampling_rate, low, high, spare=-(high - low) % CELL))


def _readings(spans: Sequence[Span], network: Network) -> Iterator[Reading]:
    """Neighbours of one length go through the network in one call, so that their thread seldom waits for the GIL."""
    for _, alike in groupby(spans, lambda span: span.signal.shape[1]):
        signals, gaps, _ = zip(*alike, strict=True)
        together = read_leads(np.concatenate(signals), np.concatenate(gaps), network)
        for first, last in pairwise([0, *accumulate(map(len, signals))]):
            yield Reading(*(rows[first:last] for rows in together))


def _block(piece: _Piece, reading: Reading) -> tuple[Block, np.ndarray]:
    """A block without its peaks, and the views from which they are chosen."""
    low, start, stop, length, (y, gap, bridged) = piece
    odds, shares = _vote(reading, gap, bridged)
    _settle_steady_waves(odds, y, reading, shares)
    dead = gap[:, CELL // 2 :: CELL]
    noise = np.where(dead & ~dead.all(axis=0), np.inf, reading.noise).min(axis=0)
    found = _beat_frames(odds, noise, y, shares)
    first, last = (found * FRAME + low).searchsorted([start, stop])
    frames, coming = found[first:last], found[last:]
    views = _views(y, frames, reading.beat, shares)
    tips = views[..., TOP : BOTTOM + 1]
    np.minimum(tips + low, length - 1, out=tips)
    return Block(low, start, stop, y, gap, reading, np.empty(0), odds, low + coming * FRAME), views


def _jobs(signals: Sequence[Signal]) -> list[list[tuple[int, int]]]:
    """Each block as its recording's index and its start, in lists that are each worth handing to a thread."""
    lengths = [working_length(len(signal), rate, WORKING_RATE) for signal, rate in signals]
    enough = min(_JOB_SAMPLES, sum(lengths) / spare_threads())
    jobs: list[list[tuple[int, int]]] = []
    held = np.inf
    for index, length in enumerate(lengths):
        for start in range(0, length, _BLOCK):
            if held >= enough:
                jobs.append([])
                held = 0
            jobs[-1].append((index, start))
            held += min(_BLOCK, length - start)
    return jobs


def scan_each(signals: Sequence[Signal], network: Network) -> Iterator[list[tuple[int, Block]]]:
    """The blocks of many recordings in order, a few at a time, each with its recording's index."""

    @out_of_turn()
    def read(job: list[tuple[int, int]]) -> list[tuple[int, Block, np.ndarray]]:
        pieces = [_piece(*signals[index], start) for index, start in job]
        readings = _readings([piece.span for piece in pieces], network)
        return [(index, *block) for (index, _), block in zip(job, map(_block, pieces, readings), strict=True)]

    for blocks in map_in_order(read, _jobs(signals), "finding beats"):
        for _, block, views in blocks:
            if block.start == 0:
                leans, merits, current = np.zeros(len(block.signal)), np.zeros(len(block.signal)), np.array([-1])
            block.peaks = _tips(views, leans, merits, current)
        yield [(index, block) for index, block, _ in blocks]


def scan(signal: np.ndarray | LazySignal, sampling_rate: float, network: Network) -> Iterator[Block]:
    """The blocks of `(samples, leads)`, in order. The signal is only ever sliced, so it may be read from disk."""
    return (block for blocks in scan_each([(signal, sampling_rate)], network) for _, block in blocks)
