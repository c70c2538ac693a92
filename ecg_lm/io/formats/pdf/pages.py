"""A PDF's pages as lines and phrases, turned upright, in mm of the paper with y upwards."""

import json
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....errors import EcgError, require
from ...channels import check_parsed_whole

MAX_PAGES, MAX_POINTS = 100, 1_000_000
_MOST_MEMORY, _MOST_SECONDS = 640 << 20, 120
_MM_A_POINT = 25.4 / 72
_WORD_GAP, _PHRASE_GAP = 0.15, 0.7  # of a letter's height
_PROBLEMS = {
    "pages": f"It has more than the limit of {MAX_PAGES} pages. Save the pages with the ECG alone.",
    "points": f"It draws more than the limit of {MAX_POINTS:,} points, or takes more than {_MOST_MEMORY >> 20} MiB or "
    f"{_MOST_SECONDS} s to read. Save fewer pages, or export the waveform itself.",
    "password": "It is locked with a password. Open it with that, and save a copy without one.",
    "damaged": "It is a truncated or damaged PDF. Copy or export it again.",
}


class _Kind(IntEnum):
    """How PDFium says that a point is reached."""

    LINE = 0
    CURVE = 1
    MOVE = 2


class Phrase(NamedTuple):
    """Words that are written together. `x` is their left, and `y` their middle."""

    text: str
    x: float
    y: float


@dataclass
class Page:
    """What is drawn, in the order of drawing.

    Attributes:
        points: `(points, 2)`.
        starts: Whether each point starts a line, and is not drawn to.
        pens: A number for each point's colour and width; -1 for the outline of a filled shape.
        phrases: Those that read from left to right.
    """

    points: np.ndarray
    starts: np.ndarray
    pens: np.ndarray
    phrases: list[Phrase]


def extract_pages(path: Path) -> list[dict[str, Any]]:
    """The pages as `extract.py` lists them."""
    if find_spec("pypdfium2") is None:
        require("pypdfium2", "pdf")
    check_parsed_whole(path)
    script = Path(__file__).with_name("extract.py")
    command = [sys.executable, "-P", *map(str, (script, path.absolute(), MAX_PAGES, MAX_POINTS, _MOST_MEMORY))]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        raise EcgError(_PROBLEMS["points"]) from None
    if done.returncode:  # PDFium ends the process when it is refused memory
        raise EcgError(_PROBLEMS["damaged" if done.returncode == 1 and b"Memory" not in done.stderr else "points"])
    found = json.loads(done.stdout)
    if "problem" in found:
        raise EcgError(_PROBLEMS[found["problem"]])
    return found["pages"]


def _quarter_turns(letter: list[Any]) -> int:
    return round(np.arctan2(letter[2], letter[1]) / (np.pi / 2)) % 4


def writing_directions(listed: dict[str, Any]) -> list[int]:
    """In quarter turns to the left, the commonest first. A page without words is taken as a viewer shows it."""
    counts = Counter(map(_quarter_turns, listed["letters"]))
    return [turns for turns, _ in counts.most_common()] or [listed["rotation"] // 90 % 4]


def _turned(points: np.ndarray, turns: int) -> np.ndarray:
    for _ in range(turns):
        points = np.stack([points[..., 1], -points[..., 0]], axis=-1)
    return points * _MM_A_POINT


def _phrases(letters: list[list[Any]], turns: int) -> list[Phrase]:
    letters = [letter for letter in letters if _quarter_turns(letter) == turns]
    corners = _turned(np.array([letter[3:] for letter in letters], float).reshape(-1, 2, 2), turns)
    boxes = np.concatenate([corners.min(axis=1), corners.max(axis=1)], axis=1).tolist()
    phrases: list[Phrase] = []
    end = 0.0
    for (letter, *_), (left, bottom, right, top) in zip(letters, boxes, strict=True):
        height, middle = top - bottom, (top + bottom) / 2
        gap = left - end
        if phrases and abs(gap) < _PHRASE_GAP * height and abs(middle - phrases[-1].y) < 0.5 * height:
            space = " " if gap > _WORD_GAP * height else ""
            phrases[-1] = phrases[-1]._replace(text=phrases[-1].text[-200:] + space + letter)
        else:
            phrases.append(Phrase(letter, left, middle))
        end = right
    return phrases


def _on_curves(points: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """With the two control points of each Bézier curve replaced by points on it."""
    curved = np.flatnonzero(kinds == _Kind.CURVE)
    firsts = curved[: len(curved) // 3 * 3 : 3]
    controls = np.stack([points[firsts + i] for i in range(-1, 3)])
    for i, weights in enumerate(([8, 12, 6, 1], [1, 6, 12, 8])):
        points[firsts + i] = np.tensordot(np.array(weights) / 27, controls, 1)
    return points


def _visible(listed: dict[str, Any], points: np.ndarray, turns: int) -> np.ndarray:
    """Which points are not clipped off at the left or right. Some programs draw the whole strip in every row."""
    visible = np.isfinite(points).all(axis=1)
    ends = np.cumsum(listed["count"], dtype=int).tolist()
    for end, count, clips in zip(ends, listed["count"], listed["clips"], strict=True):
        if clips:
            sides = _turned(np.reshape(clips, (-1, 2, 2)), turns)[..., 0]
            x = points[end - count : end, 0]
            visible[end - count : end] &= (x > sides.min(axis=1).max() - 0.01) & (x < sides.max(axis=1).min() + 0.01)
    return visible


def upright_page(listed: dict[str, Any], turns: int) -> Page:
    """The page as seen by someone who reads the words that are written in that direction."""
    kinds = np.array(listed["kind"], int)
    points = _on_curves(_turned(np.array([listed["x"], listed["y"]], float).T, turns), kinds)
    pens = np.repeat(np.array(listed["pen"], int), np.array(listed["count"], int))
    visible = _visible(listed, points, turns)
    starts = (kinds == _Kind.MOVE) | ~np.roll(visible, 1)
    starts[:1] = True
    return Page(points[visible], starts[visible], pens[visible], _phrases(listed["letters"], turns))
