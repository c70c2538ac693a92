"""The standard twelve-lead page as lines and words, in millimetres from its top left corner, and drawn to scale."""

import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.events import findings
from ..analysis.result import Analysis
from ..analysis.twelve_leads import SECONDS, TwelveLeads
from ..io.leads import STANDARD_LEADS, preferred_order
from ..signal.median_beat import MEASURING_RATE
from ..storage import PathLike, atomic_file, write_text
from .drawings import SPEED, curve
from .text import INTERVAL_NAMES, NOTICE, capital, extent
from .writing import PLOT, render

GAIN = 10  # mm a mV
_COLUMNS, _ROWS = 4, 3
_LEFT = 10  # room for the calibration pulse
_GRID_TOP, _ROW_HEIGHT, _FIRST_BASELINE, _GRID_HEIGHT = 42, 35, 20, 145
WIDTH, HEIGHT = _LEFT + SPEED * SECONDS, 192  # within 8 mm margins on both A4 and Letter
# Letter's width and A4's height, so that "fit to page" leaves the scale alone on either paper.
PAGE_WIDTH, PAGE_HEIGHT = 279.4, 210.0
_MARGIN_X, _MARGIN_Y = (PAGE_WIDTH - WIDTH) / 2, (PAGE_HEIGHT - HEIGHT) / 2
_INCH, _POINTS_A_MM, _DPI = 25.4, 72 / 25.4, 254

_INK, _GREY, _ALERT, _FINE, _BOLD = "#10151c", "#5b6675", "#a3152d", "#f7d4d8", "#e99aa3"
_FIRST_LINE, _LINE_HEIGHT, _LINES = 12.5, 3.8, 8
_VALUES_X, _STATEMENTS_X, _SCORES_X, _NOTES_X = 27, 68, 170, 176
_NOTE_LINE_HEIGHT, _NOTE_LINES, _NOTE_LETTERS, _TITLE_LETTERS = 3.0, 10, 64, 55
_UNITLESS_MM = 13  # the usual lead's size, when the values have no unit


class Line(NamedTuple):
    """It breaks where `y` is NaN. `role` is `grid`, `pulse`, `mark`, `spike` or the name of a lead."""

    x: np.ndarray
    y: np.ndarray
    role: str
    colour: str = _INK
    width: float = 0.25

    @property
    def path(self) -> str:
        return curve(self.x, self.y)


@dataclass(frozen=True)
class Text:
    """`y` is the baseline. `x` is where it starts, or with `to_the_left` where it ends."""

    x: float
    y: float
    words: str
    size: float = 2.9
    colour: str = _INK
    bold: bool = False
    to_the_left: bool = False


class Sheet(NamedTuple):
    """Everything on the page, from the back to the front."""

    lines: list[Line]
    texts: list[Text]
    width: int = WIDTH
    height: int = HEIGHT


def sheet_of(analysis: Analysis) -> TwelveLeads | None:
    """What goes on the twelve-lead sheet. It may be printed alone, so it tells of grave episodes too."""
    grave = [f"{capital(each['text'])}: {extent(each)}." for each in findings(analysis.events) if each["grave"]]
    return analysis.twelve_leads and replace(analysis.twelve_leads, notes=grave + analysis.twelve_leads.notes)


def _grid(step: int, colour: str, width: float) -> Line:
    bottom = _GRID_TOP + _GRID_HEIGHT
    across = [((0, y), (WIDTH, y), (0, np.nan)) for y in range(_GRID_TOP, bottom + 1, step)]
    down = [((x, _GRID_TOP), (x, bottom), (0, np.nan)) for x in range(0, WIDTH + 1, step)]
    x, y = np.reshape([*across, *down], (-1, 2)).T
    return Line(x, y, "grid", colour, width)


def _gain(twelve: TwelveLeads) -> float:
    if twelve.in_millivolts:
        return GAIN
    sizes = np.ptp(np.nan_to_num(twelve.signal), axis=0)
    return _UNITLESS_MM / float(np.median(sizes[sizes > 0])) if sizes.any() else GAIN


def _trace(heights: np.ndarray, lead: int, start: float, stop: float, baseline: float) -> Iterator[Line | Text]:
    """One lead between two times. As on a cart, a tall complex runs into its neighbour and is not cut."""
    name, left = STANDARD_LEADS[lead], _LEFT + SPEED * start
    shown = heights[round(start * MEASURING_RATE) : round(stop * MEASURING_RATE), lead]
    yield Line(left + SPEED * np.arange(len(shown)) / MEASURING_RATE, np.clip(baseline - shown, 0, HEIGHT), name)
    yield Text(left + 1.5, baseline - 11, name, 3.4, bold=True)
    if start:
        yield Line(np.full(5, left), baseline + np.array([-5, -2, np.nan, 2, 5]), "mark")
    if not np.isfinite(shown).any():
        yield Text(left + 22, baseline - 1, "no signal", colour=_GREY)


def _traces(twelve: TwelveLeads) -> Iterator[Line | Text]:
    heights = _gain(twelve) * twelve.signal
    seconds = SECONDS / _COLUMNS
    baselines = _GRID_TOP + _FIRST_BASELINE + _ROW_HEIGHT * np.arange(_ROWS + 1.0)
    # A shorter recording shows the same last stretch in the columns that it does not reach.
    filled = max(1, int(len(heights) / MEASURING_RATE / seconds + 0.1))
    for lead in range(len(STANDARD_LEADS)):
        column, row = divmod(lead, _ROWS)
        late = np.pad(heights, ((round(max(0, column + 1 - filled) * seconds * MEASURING_RATE), 0), (0, 0)))
        yield from _trace(late, lead, column * seconds, (column + 1) * seconds, baselines[row])
    order = preferred_order(STANDARD_LEADS)
    rhythm = next((lead for lead in order if np.isfinite(heights[:, lead]).any()), order[0])
    yield from _trace(heights, rhythm, 0, SECONDS, baselines[-1])
    for second in twelve.spikes_s:  # marked under the rhythm strip, as on a cart
        yield Line(np.full(2, _LEFT + SPEED * second), baselines[-1] + np.array([14, 18]), "spike")
    if twelve.in_millivolts:
        for baseline in baselines:
            yield Line(np.array([1, 3, 3, 8, 8, 9.5]), baseline - GAIN * np.array([0, 0, 1, 1, 0, 0]), "pulse")


def _measurements(found: dict[str, Any]) -> Iterator[Text]:
    rows = (
        ("Heart rate", ["heart_rate_bpm"], " bpm"),
        *((name, [key], " ms") for key, name in INTERVAL_NAMES.items()),
        ("P / QRS / T axes", ["p_axis_deg", "qrs_axis_deg", "t_axis_deg"], "°"),
    )
    for line, (name, keys, unit) in enumerate(rows):
        y = _FIRST_LINE + _LINE_HEIGHT * line
        yield Text(0, y, name, colour=_GREY)
        yield Text(
            _VALUES_X, y, " / ".join("–" if found[k] is None else f"{found[k]:.0f}{unit}" for k in keys), bold=True
        )


def _statements(statements: list[dict[str, Any]] | None) -> Iterator[Text]:
    lines = [(entry["text"], f"{entry['score']:.2f}") for entry in statements or ()]
    if statements == []:
        lines = [("No statement can be made", "")]
    if len(lines) > _LINES:
        lines[_LINES - 1 :] = [(f"and {len(lines) - _LINES + 1} lesser findings", "")]
    certain = not statements or statements[0].get("certainty", "definite") == "definite"
    for line, (words, score) in enumerate(lines):
        y = _FIRST_LINE + _LINE_HEIGHT * line
        yield Text(_STATEMENTS_X, y, words, bold=line == 0 and certain)
        yield Text(_SCORES_X, y, score, colour=_GREY, to_the_left=True)


def _notes(notes: list[str]) -> Iterator[Text]:
    lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_LETTERS)]
    if len(lines) > _NOTE_LINES:
        lines = textwrap.wrap(" ".join(notes), _NOTE_LETTERS, max_lines=_NOTE_LINES)
    for line, words in enumerate(lines):
        yield Text(_NOTES_X, _FIRST_LINE + _NOTE_LINE_HEIGHT * line, words, 2.4, _ALERT)


def lay_out(twelve: TwelveLeads, title: str) -> Sheet:
    title = "".join(letter if letter.isprintable() else "?" for letter in title)
    scale = f"{GAIN} mm/mV" if twelve.in_millivolts else "scaled to fit, since the unit is not mV"
    seconds = f"{len(twelve.signal) / MEASURING_RATE:.3g} s" + (
        f" from {twelve.start_s:,.0f} s" if twelve.start_s else ""
    )
    items: list[Line | Text] = [
        _grid(1, _FINE, 0.08),
        _grid(5, _BOLD, 0.16),
        Text(0, 5, title if len(title) <= _TITLE_LETTERS else f"…{title[-_TITLE_LETTERS:]}", 4.4, bold=True),
        Text(WIDTH, 5, f"Twelve-lead ECG, {seconds}", colour=_GREY, to_the_left=True),
        Line(np.array([0, WIDTH]), np.full(2, 7.5), "mark"),
        *_measurements(twelve.measurements),
        *_statements(twelve.statements),
        *_notes(twelve.notes),
        *_traces(twelve),
        Text(0, HEIGHT - 1, f"{SPEED} mm/s, {scale}; baseline and mains hum removed, low-pass 150 Hz", 2.5),
        Text(WIDTH, HEIGHT - 1, NOTICE, 2.5, _GREY, to_the_left=True),
    ]
    return Sheet([item for item in items if isinstance(item, Line)], [item for item in items if isinstance(item, Text)])


def _save_figure(sheet: Sheet, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(PAGE_WIDTH / _INCH, PAGE_HEIGHT / _INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-_MARGIN_X, WIDTH + _MARGIN_X), ylim=(HEIGHT + _MARGIN_Y, -_MARGIN_Y))
    axes.set_axis_off()
    for line in sheet.lines:
        axes.plot(line.x, line.y, color=line.colour, linewidth=line.width * _POINTS_A_MM, snap=False)
    for text in sheet.texts:
        side = "right" if text.to_the_left else "left"
        weight = "bold" if text.bold else "normal"
        size = 0.92 * text.size * _POINTS_A_MM  # Matplotlib's own font is wider than Helvetica
        axes.text(text.x, text.y, text.words, size=size, color=text.colour, ha=side, weight=weight, parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        # The box is given, since a user's "tight" setting would crop the page.
        figure.savefig(path, dpi=_DPI, bbox_inches=figure.bbox_inches, metadata={"Creator": PLOT.mark})


def write_sheet(twelve: TwelveLeads, path: PathLike, title: str = "Recording") -> None:
    """Save the page as its suffix says: `.pdf`, `.svg`, or `.png` at ten pixels a millimetre."""
    sheet = lay_out(twelve, title)
    if Path(path).suffix.lower() == ".svg":
        page = {"x": -_MARGIN_X, "y": -_MARGIN_Y, "width": PAGE_WIDTH, "height": PAGE_HEIGHT}
        write_text(path, render("sheet.svg", mark=PLOT.mark, sheet=sheet, page=page))
        return
    with atomic_file(path) as temporary:
        _save_figure(sheet, temporary)
