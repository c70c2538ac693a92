"""Which lead each stretch of a row shows. Only the names of leads are taken from a page's words."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...leads import canonical_lead
from .pages import Phrase
from .traces import JOINT, Row

_LEAD = re.compile(r"-?(I{1,3}|aV[RLF]|V[1-9]R?)|MLI{1,3}")
_BESIDE_NAME = re.compile(r"rhythm\w*|strip|ritmo|rythme|[\d.,]+ ?mm ?/.*|[:;,()\[\]*]", re.I)
_NAMED_IN_TEXT = re.compile(r"\b(?:lead|ableitung|d[ée]rivation|derivaci[óo]n) (I{1,3})\b", re.I)
_OTHER_SPELLINGS = {f"C{i}": f"V{i}" for i in range(1, 7)} | {"D1": "I", "D2": "II", "D3": "III"}
# In mm
_SAME_COLUMN, _NARROWEST_COLUMN = 8.0, 15.0
_FARTHEST_ASIDE, _FARTHEST_ABOVE, _SAME_OFFSET = 25.0, 25.0, 10.0
_NEAR_CUT = 12.0
_UNMATCHED = 1e6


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
