"""A PDF's pages as lines and phrases, turned upright, in mm of the paper with y upwards; and each page's scale.

The printed speed and gain are in mm, and the grid and the calibration pulse show what a mm is.
"""

import json
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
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
    "forms": "Its drawings are nested past the limit of 30 forms. Export it again from the recorder's own program.",
    "password": "It is locked with a password. Open it with that, and save a copy without one.",
    "damaged": "It is a truncated or damaged PDF. Copy or export it again.",
}

_NUMBER = r"(?<![\d.,])(\d{1,3}(?:[.,]\d{1,2})?)"
_SPEED = re.compile(rf"{_NUMBER} ?(?:mm|мм) ?/ ?(?:s|с|秒)", re.I)
_GAIN = re.compile(rf"(?:{_NUMBER} ?/ ?)?{_NUMBER} ?(mm|cm|мм) ?/ ?(?:1 ?)?(?:mV|мВ)", re.I)
_CHEST = re.compile(r"chest|precord|brust|thora[xc]|V1 ?[-–] ?V6", re.I)
_LEVEL, _TOUCHING = 0.02, 0.3  # mm
_PULSE_WIDTH, _PULSE_HEIGHT = (0.8, 25.0), (2.0, 45.0)  # mm
_PULSE_SECONDS = (0.04, 0.08, 0.1, 0.16, 0.2)
_SHORTEST_GRID_LINE, _FEWEST_GRID_LINES = 40.0, 8
_GRID_SQUARES, _OTHER_SQUARES = (1, 5), (2.5, 10, 25)  # mm
_LARGEST_SQUARE = 8.0  # mm; level lines that are further apart part the rows, and say nothing of the scale
_TOLERANCE = 0.03
_FIT_TO_PAGE = (0.6, 1.5)  # how far printing shrinks or enlarges a sheet
_NEVER_GUESSED = (
    "A scale is never guessed. Export the sheet again with its scale, grid and pulse, or the waveform itself."
)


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


class Pulse(NamedTuple):
    """A calibration pulse of 1 mV, in mm of the paper."""

    left: float
    right: float
    base: float
    height: float


class Scale(NamedTuple):
    """As printed, in mm a second and mm a mV. `mm` is the length on this paper of one such mm."""

    speed: float
    limb_gain: float
    chest_gain: float
    mm: float


def _runs(page: Page, belongs: np.ndarray) -> np.ndarray:
    """`(runs, 2 ends, 2)` of the stretches of consecutive stroked steps that `belongs` marks."""
    edges = np.diff((belongs & ~page.starts[1:] & (page.pens[1:] >= 0)).astype(int), prepend=0, append=0)
    return np.stack([page.points[edges == 1], page.points[edges == -1]], axis=1)


def find_pulses(page: Page) -> list[Pulse]:
    """Level tops on two upright sides of one height, however they are divided into paths. A closed box is none."""
    from scipy.spatial import KDTree

    if len(page.points) < 4:
        return []
    dx, dy = np.diff(page.points, axis=0).T
    levels = _runs(page, np.abs(dy) < _LEVEL)
    levels = np.where((levels[:, :1, :1] > levels[:, 1:, :1]), levels[:, ::-1], levels)  # from left to right
    widths = levels[:, 1, 0] - levels[:, 0, 0]
    levels = levels[(widths > _PULSE_WIDTH[0]) & (widths < _PULSE_WIDTH[1]) & (np.ptp(levels[..., 1], axis=1) < 0.05)]
    upright = np.abs(dx) <= 0.05 * np.abs(dy)
    sides = np.concatenate([_runs(page, upright & (dy >= 0))[:, ::-1], _runs(page, upright & (dy <= 0))])  # top first
    heights = sides[:, 0, 1] - sides[:, 1, 1]
    tall = (heights > _PULSE_HEIGHT[0]) & (heights < _PULSE_HEIGHT[1])
    sides, heights = sides[tall], heights[tall]
    if not len(levels) or not len(sides):
        return []
    distances, nearest = KDTree(sides[:, 0]).query(levels)
    standing = (distances < _TOUCHING).all(axis=1) & (np.ptp(heights[nearest], axis=1) < 0.02 * heights[nearest[:, 0]])
    tops, feet = levels[standing], sides[nearest[standing], 1]
    closed = KDTree(levels.reshape(-1, 4)).query(feet.reshape(-1, 4))[0] < _TOUCHING
    return [
        Pulse(foot[0][0], foot[1][0], foot[0][1], top[0][1] - foot[0][1])
        for top, foot in zip(tops[~closed].tolist(), feet[~closed].tolist(), strict=True)
    ]


def _pitch(page: Page, axis: int) -> float | None:
    """The even distance along an axis between the lines that cross it, if there are such."""
    steps = np.abs(np.diff(page.points, axis=0))
    crossing = ~page.starts[1:] & (steps[:, axis] < _LEVEL) & (steps[:, 1 - axis] > 0.5)
    places, which = np.unique(page.points[1:][crossing, axis].round(2), return_inverse=True)
    places = places[np.bincount(which, steps[crossing, 1 - axis], len(places)) > _SHORTEST_GRID_LINE]
    if len(places) < _FEWEST_GRID_LINES:
        return None
    line = np.cumsum(np.diff(places, prepend=places[0]) > _TOUCHING)  # a line that is a thin box has two edges
    distances = np.diff(np.bincount(line, places) / np.bincount(line))
    if len(distances) < _FEWEST_GRID_LINES:
        return None
    even = np.abs(distances / np.median(distances) - 1) < 0.15
    return float(distances[even].mean()) if even.mean() > 0.7 else None


def _agree(a: float, b: float) -> bool:
    return abs(a / b - 1) < _TOLERANCE


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _text(phrases: Sequence[Phrase]) -> str:
    """A number may stand apart from its unit, but not from the number before it."""
    return re.sub(r"(?<=\d)  (?=(mm|cm) ?/)", " ", "  ".join(phrase.text for phrase in phrases))


def prints_speed(page: Page) -> bool:
    return bool(_SPEED.search(_text(page.phrases)))


def _printed(phrases: Sequence[Phrase]) -> tuple[list[float], list[float]]:
    """The speeds, and the gains with that of the limb leads first."""
    text = _text(phrases)
    speeds = list(dict.fromkeys(_number(match[1]) for match in _SPEED.finditer(text)))
    gains: dict[float, bool] = {}  # whether each is said to be the chest leads'
    for match in _GAIN.finditer(text):
        mm = 10 if match[3].lower() == "cm" else 1
        if match[1]:
            gains.setdefault(mm * _number(match[1]), False)
        before = text[max(0, match.start() - 20) : match.start()].rpartition("mV")[2]
        gains.setdefault(mm * _number(match[2]), bool(match[1] or _CHEST.search(before)))
    if len(speeds) > 1 or len(gains) > 2 or (len(gains) == 2 and sum(gains.values()) != 1) or 0 in (*speeds, *gains):
        raise EcgError(
            "It prints several speeds or gains, and which trace has which is unclear. Print it at one scale."
        )
    return speeds, sorted(gains, key=gains.__getitem__)


def _size_of_mm(pitch: float | None, by_pulse: list[float], round_pulse: bool) -> float | None:
    """On the paper. Two of the grid, the pulse and the paper's own size must agree, unless there is only a grid."""
    if pitch is None:
        if any(_agree(mm, 1) for mm in by_pulse):
            return 1.0
        return next((mm for mm in by_pulse if round_pulse and _FIT_TO_PAGE[0] < mm < _FIT_TO_PAGE[1]), None)
    usual = [pitch / size for size in _GRID_SQUARES]
    fitting = [mm for mm in usual if _FIT_TO_PAGE[0] < mm < _FIT_TO_PAGE[1]]
    other = [pitch / size for size in _OTHER_SQUARES if _FIT_TO_PAGE[0] < pitch / size < _FIT_TO_PAGE[1]]
    if by_pulse:
        mm = next((mm for mm in usual + other if any(_agree(mm, own) for own in by_pulse)), None)
    else:
        mm = next(iter([mm for mm in usual + other if _agree(mm, 1)] or fitting), None)
    return 1.0 if mm and abs(mm - 1) < 0.001 else mm


def find_scale(page: Page, pulses: Sequence[Pulse], earlier: Scale | None) -> Scale:
    """What a page does not print or show is as on the `earlier` page."""
    speeds, gains = _printed(page.phrases)
    speed = speeds[0] if speeds else earlier.speed if earlier else None
    if speed is None:
        raise EcgError(f"It prints no speed, such as 25 mm/s, as text. {_NEVER_GUESSED}")
    gains = gains or ([earlier.limb_gain, earlier.chest_gain] if earlier else [])
    pitches = [pitch for axis in (0, 1) if (pitch := _pitch(page, axis)) and (axis == 0 or pitch < _LARGEST_SQUARE)]
    if len(pitches) == 2 and not any(_agree(max(pitches), ratio * min(pitches)) for ratio in (1, 2, 2.5, 5, 10, 25)):
        raise EcgError(f"Its grid is not square, so the sheet was stretched. {_NEVER_GUESSED}")
    pitch = min(pitches, default=None)
    if not gains:
        mm = _size_of_mm(pitch, [], False)
        if mm is None or not pulses or not all(_agree(pulse.height, pulses[0].height) for pulse in pulses):
            raise EcgError(
                f"It prints no gain, such as 10 mm/mV, and shows none by a pulse on a grid. {_NEVER_GUESSED}"
            )
        return Scale(speed, pulses[0].height / mm, pulses[0].height / mm, mm)
    if earlier and not pulses:
        squares = (*_GRID_SQUARES, *_OTHER_SQUARES)
        if pitch is None or any(_agree(pitch, size * earlier.mm) for size in squares):
            return Scale(speed, gains[0], gains[-1], earlier.mm)
    if pitch is None and not pulses:
        raise EcgError(f"It has neither a grid nor a calibration pulse to confirm its scale. {_NEVER_GUESSED}")

    by_pulse = [pulse.height / gain for pulse in pulses for gain in gains]
    seconds = [(pulse.right - pulse.left) * gains[0] / pulse.height / speed for pulse in pulses]
    mm = _size_of_mm(pitch, by_pulse, any(_agree(own, usual) for own in seconds for usual in _PULSE_SECONDS))
    # Other shapes may pass for a pulse, but one of just half or twice the height means a gain that is not printed.
    odd = [pulse for pulse in pulses if mm and not any(_agree(pulse.height, gain * mm) for gain in gains)]
    if mm is None or any(_agree(pulse.height, share * gains[0] * mm) for pulse in odd for share in (0.5, 2)):
        raise EcgError(f"Its printed {gains[0]:g} mm/mV, its grid and its calibration pulse disagree. {_NEVER_GUESSED}")
    return Scale(speed, gains[0], gains[-1], mm)
