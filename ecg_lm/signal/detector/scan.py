"""Reading a recording block by block: the leads' vote on where the beats are, and each beat's tip."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from ...io.lazy import LazySignal
from ..conditioning import WORKING_RATE, Span, resample_span, working_length
from ..jit import compiled_brief, compiled_exactly
from ..threads import map_in_order, thread_count
from .deciding import beat_frames
from .network import CELL, FRAME, Network, Reading, Weights, read_leads
from .steady import settle_steady_waves

# A block's core and margins are whole numbers of cells and of seconds, so that both tile the recording.
GRID = round(32 * WORKING_RATE)
_BLOCK, _BEFORE, _AFTER = 16 * GRID, 56 * CELL, 12 * CELL
_JOB_SAMPLES = 16 * round(10 * WORKING_RATE)  # short recordings go to a thread together, until they are this long

_TIP_REACH, _LEVEL_REACH = (
    round(0.056 * WORKING_RATE),
    round(0.104 * WORKING_RATE),
)  # samples on each side of a complex's centre
_CLEAR_LEAN = 0.4  # a complex that leans less to either side takes its tip from the side that its forerunners lean to
_MEMORY = 0.9  # of the running means over beats
_LOYALTY = 2.5  # how many times better another lead must have been, to take over the timing of the beats
_FADED = 0.05  # of the clearest lead's merit, below which the lead in charge is passed over for one beat
_NEVER = np.float32(-30)  # log odds
_BRIDGED, _DEAD = np.float32(30), np.float32(-1e4)  # what a bridged lead's trust loses, and a dead one's trust

Signal = tuple[np.ndarray | LazySignal, float]  # `(samples, leads)`, and the sampling rate

# The columns that describe one lead's view of one beat.
TOP, BOTTOM, LEAN, MERIT = range(4)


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


@compiled_brief
def _between_samples(y: np.ndarray, i: int) -> float:
    """The tip of the parabola through a sample and its neighbours."""
    bend = y[i - 1] - 2 * y[i] + y[i + 1] if 0 < i < len(y) - 1 else 0.0
    return i + min(max((y[i - 1] - y[i + 1]) / (2 * bend), -0.5), 0.5) if bend != 0 else float(i)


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
    low = max(0, start - _BEFORE)
    high = min(stop + _AFTER, length)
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
    settle_steady_waves(odds, y, reading, shares)
    dead = gap[:, CELL // 2 :: CELL]
    noise = np.where(dead & ~dead.all(axis=0), np.inf, reading.noise).min(axis=0)
    found = beat_frames(odds, noise, y, shares)
    first, last = (found * FRAME + low).searchsorted([start, stop])
    frames, coming = found[first:last], found[last:]
    views = _views(y, frames, reading.beat, shares)
    tips = views[..., TOP : BOTTOM + 1]
    np.minimum(tips + low, length - 1, out=tips)
    return Block(low, start, stop, y, gap, reading, np.empty(0), odds, low + coming * FRAME), views


def _jobs(signals: Sequence[Signal]) -> list[list[tuple[int, int]]]:
    """Each block as its recording's index and its start, in lists that are each worth handing to a thread."""
    lengths = [working_length(len(signal), rate, WORKING_RATE) for signal, rate in signals]
    enough = min(_JOB_SAMPLES, sum(lengths) / (2 * thread_count()))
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


def scan_each(signals: Sequence[Signal], weights: Weights) -> Iterator[list[tuple[int, Block]]]:
    """The blocks of many recordings in order, a few at a time, each with its recording's index."""
    network = Network.of(weights)

    def read(job: list[tuple[int, int]]) -> list[tuple[int, Block, np.ndarray]]:
        pieces = [_piece(*signals[index], start) for index, start in job]
        readings = _readings([piece.span for piece in pieces], network)
        return [(index, *block) for (index, _), block in zip(job, map(_block, pieces, readings), strict=True)]

    for blocks in map_in_order(read, _jobs(signals)):
        for _, block, views in blocks:
            if block.start == 0:
                leans, merits, current = np.zeros(len(block.signal)), np.zeros(len(block.signal)), np.array([-1])
            block.peaks = _tips(views, leans, merits, current)
        yield [(index, block) for index, block, _ in blocks]


def scan(signal: np.ndarray | LazySignal, sampling_rate: float, weights: Weights) -> Iterator[Block]:
    """The blocks of `(samples, leads)`, in order. The signal is only ever sliced, so it may be read from disk."""
    return (block for blocks in scan_each([(signal, sampling_rate)], weights) for _, block in blocks)
