"""From a page's lines to its rows of traces, and which lead each stretch of a row shows.

A trace is a long line that wavers and never runs back in time. Only the names of leads are taken from a page's words.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....errors import EcgError
from ...leads import canonical_lead
from .pages import Page, Phrase, Pulse

# In mm
JOINT = 0.6  # a shorter break is one between samples, and a longer one a gap
_SAME_POINT, _BACKSTEP = 0.01, 0.15
_LONGEST_STEP = 25.0  # a lone straight line that is longer is a rule
_LONGEST_FOOT = 8.0
_SAME_ROW = 12.0
_SHORTEST_PIECE, _SHORTEST_TRACE = 3.0, 15.0

_FEWEST_PIECE_POINTS, _FEWEST_TURNS = 6, 4
_FEWEST_TRACE_POINTS = 20
_DRAWN_NEXT = 0.01  # the share of its cost that a link keeps if its lines were drawn one after the other
_MOST_LINES, _MOST_PIECES = 100_000, 1000

_LEAD = re.compile(r"-?(I{1,3}|aV[RLF]|V[1-9]R?)|MLI{1,3}")
_BESIDE_NAME = re.compile(r"rhythm\w*|strip|ritmo|rythme|[\d.,]+ ?mm ?/.*|[:;,()\[\]*]", re.I)
_NAMED_IN_TEXT = re.compile(r"\b(?:lead|ableitung|d[ée]rivation|derivaci[óo]n) (I{1,3})\b", re.I)
_OTHER_SPELLINGS = {f"C{i}": f"V{i}" for i in range(1, 7)} | {"D1": "I", "D2": "II", "D3": "III"}
# In mm
_SAME_COLUMN, _NARROWEST_COLUMN = 8.0, 15.0
_FARTHEST_ASIDE, _FARTHEST_ABOVE, _SAME_OFFSET = 25.0, 25.0, 10.0
_NEAR_CUT = 12.0
_UNMATCHED = 1e6


@dataclass
class Row:
    """`points` are `(points, 2)`, from left to right. `breaks` are the points that were not drawn to."""

    points: np.ndarray
    breaks: np.ndarray

    @property
    def left(self) -> float:
        return float(self.points[0, 0])

    @property
    def right(self) -> float:
        return float(self.points[-1, 0])

    def level(self, left: float = -np.inf, right: float = np.inf) -> float:
        """The median height between two places, by time and not by points, which crowd in the QRS complexes."""
        first, last = np.clip([left, right], self.left, self.right)
        places = np.linspace(first, last, 500)
        return float(np.median(np.interp(places, *self.points.T)))

    def part(self, start: int, stop: int) -> "Row":
        breaks = self.breaks[(self.breaks > start) & (self.breaks < stop)]
        return Row(self.points[start:stop], breaks - start)


def _joined(parts: Sequence[Row]) -> Row:
    offsets = np.cumsum([0, *(len(part.points) for part in parts)])
    breaks = [part.breaks + offset for part, offset in zip(parts, offsets, strict=False)]
    for before, part, offset in zip(parts, parts[1:], offsets[1:], strict=False):
        if np.abs(part.points[0] - before.points[-1]).max() > _SAME_POINT:
            breaks.append(np.array([offset]))
    points = np.concatenate([part.points for part in parts])
    points[:, 0] = np.maximum.accumulate(points[:, 0])
    return Row(points, np.sort(np.concatenate(breaks)))


def _lines(page: Page) -> Iterator[tuple[int, np.ndarray]]:
    """Each stroked line that keeps one direction in time, from left to right, with its pen."""
    steps = np.abs(np.diff(page.points, axis=0, prepend=np.nan))
    oblique = ~page.starts & (steps > _SAME_POINT / 10).all(axis=1) & (page.pens >= 0)
    pens, counts = np.unique(page.pens[oblique], return_counts=True)
    inked = np.isin(page.pens, pens[counts >= _FEWEST_TRACE_POINTS])
    carries_on = (steps.max(axis=1) < _SAME_POINT) & (np.diff(page.pens, prepend=-2) == 0)
    edges = np.append(np.flatnonzero(page.starts & ~carries_on), len(page.points))
    spans = np.stack([edges[:-1], edges[1:]], axis=1)[inked[edges[:-1]] & (np.diff(edges) > 1)]
    if len(spans) > _MOST_LINES:
        raise EcgError(f"A page has over {_MOST_LINES:,} separate lines. Export the waveform itself.")
    seen = set()
    for start, stop in spans.tolist():
        line = page.points[start:stop]
        line = line[::-1] if line[-1, 0] < line[0, 0] else line
        if len(line) == 2 and np.abs(line[1] - line[0]).max() > _LONGEST_STEP:
            continue
        if (np.maximum.accumulate(line[:, 0]) - line[:, 0]).max() < _BACKSTEP and line.tobytes() not in seen:
            seen.add(line.tobytes())
            yield int(page.pens[start]), line


def _chains(links: list[tuple[float, int, int]], count: int) -> Iterator[list[int]]:
    """Links are `(cost, earlier, later)`. The cheapest are taken first, and each end is used once."""
    following: dict[int, int] = {}
    led_to = set()
    for _, earlier, later in sorted(links):
        if earlier not in following and later not in led_to and following.get(later) != earlier:
            following[earlier] = later
            led_to.add(later)
    for first in range(count):
        if first not in led_to:
            chain = [first]
            while chain[-1] in following:
                chain.append(following[chain[-1]])
            yield chain


def _may_be_mark(line: np.ndarray) -> bool:
    """Whether it could be a tick or a bit of the grid. A flat stretch of a trace has more points."""
    width, height = np.ptp(line, axis=0)
    return width < _SAME_POINT or (height < _SAME_POINT and len(line) < _FEWEST_PIECE_POINTS)


def _pieces(page: Page) -> Iterator[Row]:
    """Lines of one pen, joined where one starts within a sample of another's end."""
    if not (drawn := list(_lines(page))):
        return
    order = np.argsort([line[-1, 0] for _, line in drawn], kind="stable")
    found = [drawn[i] for i in order]
    pens = np.array([pen for pen, _ in found])
    firsts, lasts = (np.array([line[end] for _, line in found]) for end in (0, -1))
    straight = np.array([_may_be_mark(line) for _, line in found])
    windows = np.searchsorted(lasts[:, 0], firsts[:, :1] + [-JOINT, _SAME_POINT])
    links = []
    for later, (low, high) in enumerate(windows.tolist()):
        low = max(low, high - 500)
        costs = np.abs(lasts[low:high] - firsts[later]).sum(axis=1)
        allowed = np.where(straight[low:high] | straight[later], 2 * _SAME_POINT, _SAME_ROW)
        costs[(costs > allowed) | (pens[low:high] != pens[later]) | (np.arange(low, high) == later)] = np.inf
        costs[np.abs(order[low:high] - order[later]) == 1] *= _DRAWN_NEXT  # which settles it where traces cross
        links += [(costs[i], low + i, later) for i in np.argsort(costs)[:2].tolist() if costs[i] < np.inf]
    for chain in _chains(links, len(found)):
        if not straight[chain].all():
            yield _joined([Row(found[i][1], np.empty(0, int)) for i in chain])


def _without_pulses(piece: Row, pulses: Sequence[Pulse]) -> Iterator[Row]:
    """A pulse may be drawn in one stroke with its trace. Its level feet go with it."""
    x, y = piece.points.T
    kept = np.ones(len(x), bool)
    for pulse in pulses:
        within = (x > pulse.left - _BACKSTEP) & (x < pulse.right + _BACKSTEP)
        if (within & (np.abs(y - pulse.base - pulse.height) < _BACKSTEP)).sum() >= 2:
            near = (x > pulse.left - _LONGEST_FOOT) & (x < pulse.right + _LONGEST_FOOT)
            others = np.flatnonzero(~within & ~(near & (np.abs(y - pulse.base) < _SAME_POINT)))
            first, last = np.flatnonzero(within)[[0, -1]]
            starts = np.append(others + 1, piece.breaks)
            stops = np.append(others, piece.breaks)
            kept[starts[starts <= first].max(initial=0) : stops[stops > last].min(initial=len(x))] = False
    edges = np.flatnonzero(np.diff(kept, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        # A tick that parts two leads may be drawn on from the trace's end.
        moving = start + np.flatnonzero(np.diff(x[start:stop]) > 0)
        if len(moving):
            yield piece.part(moving[0], moving[-1] + 2)


def _is_trace(row: Row) -> bool:
    steps = np.diff(row.points[:, 1])
    turns = (np.diff(np.sign(steps[steps != 0])) != 0).sum()
    return row.right - row.left > _SHORTEST_TRACE and len(row.points) >= _FEWEST_TRACE_POINTS and turns >= _FEWEST_TURNS


def find_rows(page: Page, pulses: Sequence[Pulse]) -> list[Row]:
    """From the top down. A row holds whatever is drawn side by side at about one height."""
    pieces = [
        part
        for piece in _pieces(page)
        if len(piece.points) >= _FEWEST_PIECE_POINTS
        for part in _without_pulses(piece, pulses)
        if len(part.points) >= _FEWEST_PIECE_POINTS and part.right - part.left > _SHORTEST_PIECE
    ]
    if len(pieces) > _MOST_PIECES:
        raise EcgError(f"A page has over {_MOST_PIECES:,} pieces of trace. Export the waveform itself.")
    levels = np.array([piece.level() for piece in pieces])
    gaps = np.array([piece.left for piece in pieces]) - np.array([piece.right for piece in pieces])[:, None]
    rises = np.abs(levels - levels[:, None])
    pairs = np.argwhere((gaps > -JOINT) & (rises < _SAME_ROW)).tolist()
    links = [(rises[a, b] + 0.5 * gaps[a, b], a, b) for a, b in pairs]
    rows = [_joined([pieces[i] for i in chain]) for chain in _chains(links, len(pieces))]
    return sorted(filter(_is_trace, rows), key=lambda row: -row.level())


class Stretch(NamedTuple):
    """`name` is None where no label is near."""

    name: str | None
    row: Row


def _labels(phrases: Sequence[Phrase]) -> list[Phrase]:
    found = []
    for phrase in phrases:
        text = _BESIDE_NAME.sub("", phrase.text).strip()
        name = _OTHER_SPELLINGS.get(text) or canonical_lead(text)
        if _LEAD.fullmatch(name):
            found.append(phrase._replace(text=name))
    return sorted(found, key=lambda label: label.x)


def lead_in_text(phrases: Sequence[Phrase]) -> str | None:
    """The one lead that a watch's sheet names in its small print."""
    names = {name.upper() for phrase in phrases for name in _NAMED_IN_TEXT.findall(phrase.text)}
    return names.pop() if len(names) == 1 else None


def _columns(labels: list[Phrase]) -> list[list[Phrase]]:
    columns: list[list[Phrase]] = []
    for label in labels:
        if not columns or label.x - columns[-1][0].x > _SAME_COLUMN:
            columns.append([])
        columns[-1].append(label)
    return columns


def _match(labels: list[Phrase], rows: Sequence[Row]) -> list[list[Phrase]]:
    """Each row's labels. A column is matched as a whole, since a label may be nearer to the row above than its own."""
    from scipy.optimize import linear_sum_assignment

    matched: list[list[Phrase]] = [[] for _ in rows]
    usual = None  # how far above its row a label stands
    for column in sorted(_columns(labels), key=len, reverse=True):
        x = column[0].x
        reached = np.array([row.left - _FARTHEST_ASIDE < x < row.right + _NARROWEST_COLUMN for row in rows])
        levels = np.array([row.level(x, x + 2 * _FARTHEST_ASIDE) for row in rows])
        offsets = np.array([label.y for label in column])[:, None] - levels
        errors = np.abs(offsets - (usual or 0))
        near = reached & (errors < (_FARTHEST_ABOVE if usual is None else _SAME_OFFSET))
        best = linear_sum_assignment(np.where(near, errors**2, _UNMATCHED))
        pairs = [(i, j) for i, j in zip(*best, strict=True) if near[i, j]]
        for i, j in pairs:
            matched[j].append(column[i])
        if pairs and usual is None:
            usual = float(np.median([offsets[pair] for pair in pairs]))
    return [sorted(own, key=lambda label: label.x) for own in matched]


def _changes(row: Row, labels: list[Phrase]) -> list[Phrase]:
    """The labels at which another lead starts."""
    kept = labels[:1]
    for label in labels[1:]:
        if label.text != kept[-1].text and kept[-1].x + _NARROWEST_COLUMN < label.x < row.right - _NARROWEST_COLUMN / 2:
            kept.append(label)
    return kept


def _cut(row: Row, place: float, edges: np.ndarray) -> int:
    """The point at which the next lead starts, near `place`: at a break, else at the edge of a column."""
    x = row.points[:, 0]
    edge = edges[np.abs(edges - place).argmin()]
    place = edge if abs(edge - place) < _NEAR_CUT else place
    breaks = row.breaks[(x[row.breaks] > place - _NEAR_CUT) & (x[row.breaks - 1] < place + _NEAR_CUT)]
    if len(breaks):
        return int(breaks[np.maximum(x[breaks - 1] - place, place - x[breaks]).argmin()])
    # One stroke runs through both. It may jump straight up or down from one to the other.
    jumps = np.flatnonzero((np.diff(x) == 0) & (np.abs(x[1:] - place) < JOINT / 2))
    return int(jumps[-1] + 1 if len(jumps) else np.searchsorted(x, place))


def name_rows(rows: Sequence[Row], phrases: Sequence[Phrase]) -> list[list[Stretch]]:
    """Each row's stretches, from left to right."""
    changes = [_changes(row, own) for row, own in zip(rows, _match(_labels(phrases), rows), strict=True)]
    left, right = min(row.left for row in rows), max(row.right for row in rows)
    edges = np.linspace(left, right, max(map(len, changes)) + 1)
    named = []
    for row, labels in zip(rows, changes, strict=True):
        inset = labels[0].x - row.left if labels else 0
        cuts = [0, *(_cut(row, label.x - inset, edges) for label in labels[1:]), len(row.points)]
        names: Sequence[str | None] = [label.text for label in labels] if labels else [None]
        spans = zip(names, pairwise(cuts), strict=True)
        named.append([Stretch(name, row.part(start, stop)) for name, (start, stop) in spans if stop - start > 2])
    return [stretches for stretches in named if stretches]
