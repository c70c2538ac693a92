"""An explanation as a picture: the template beats coloured by their evidence, over a strip coloured by beat."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..analysis.explaining.explanation import LOG_ODDS, RHYTHM, TIMES, WAVE_NAMES, Edges, Explanation, Strip
from ..io.leads import STANDARD_LEADS
from ..storage import PathLike, atomic_file
from .writing import Kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EXPLANATION = Kind("picture of an explanation", (".png", ".pdf", ".svg"))

_INK, _GREY, _GRID, _MOVED = "#10151c", "#6b7685", "#2a3442", "#00875a"
_FOR, _AGAINST = (0.91, 0.25, 0.17), (0.16, 0.45, 0.85)
_STRONGEST_COLOUR = 0.7  # its opacity, so that the trace stays clear
_FADING = 1.25  # an exponent, so that faint evidence does not stripe every lead
_TEXT: dict[str, Any] = {"parse_math": False, "color": _INK}
_IN_CORNER: dict[str, Any] = {"weight": "bold", "va": "top", "textcoords": "offset points", **_TEXT}

_FINE_TIMES = np.linspace(TIMES[0], TIMES[-1], 4 * len(TIMES))
_PANEL_SECONDS, _SMALL_SQUARE = 1.0, (0.04, 0.1)  # the square in seconds and mV; five make a large one
_CENTRE = 0.4  # seconds from a panel's left edge to the beat's centre
_P_ROOM = 0.2  # seconds before the complex, amid which the P wave is named
_LEAST_ROW, _MARGIN = 1.0, 0.2  # mV
_MOST_FINE_LINES = 150  # across the height; more would be a grey wash
_ROWS, _MOST_MOVED, _MOST_BARS = 3, 3, 8
_LEAST_MOVED = 0.25  # of the change in the lead that moved most
_LINE_LETTERS = 150


class _Panel(NamedTuple):
    """Where a lead's beat is drawn: the place of its centre in seconds, and of its zero and its row's edges in mV."""

    x: float
    y: float
    bottom: float
    top: float


def write_explanation(explanation: Explanation, path: PathLike, title: str = "", *, overwrite: bool = False) -> None:
    """Draw an explanation as a .png, .pdf or .svg. `title` may say which recording and model it is of."""
    EXPLANATION.check(path, overwrite=overwrite)
    figure = explanation_figure(explanation, title)
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=110, metadata={"Creator": EXPLANATION.mark})


def explanation_figure(explanation: Explanation, title: str = "") -> "Figure":
    """The words on top; the beats, with the largest contributions and the moved beats beside them; and the strip."""
    from matplotlib.figure import Figure

    lines = [line for text in (*explanation.sentences(), *explanation.notes) for line in _wrapped(text)]
    # Heights in inches. The layout is fixed, since an automatic one takes longer than the explanation does.
    words, strip, key = 0.95 + 0.24 * len(lines), 1.9 if explanation.strip else 0.15, 0.55
    beats = 0.0 if not explanation.leads else 6.2 if len(explanation.leads) > 2 else 4.6
    height = words + beats + strip + key
    figure = Figure((15, height))

    def panel(left: float, width: float, bottom: float, tall: float) -> "Axes":
        return figure.add_axes((left, bottom / height, width, tall / height))

    def write(top: float, text: str, **style: Any) -> None:
        figure.text(0.02, 1 - top / height, text, va="top", **(_TEXT | style))

    write(0.12, _wrapped(title)[0], size=10, color=_GREY)
    write(0.34, _wrapped(explanation.headline())[0], size=15, weight="bold")
    write(0.72, "\n".join(lines), size=11.5, linespacing=1.45)
    write(height - key + 0.12, _key(explanation), size=9, color=_GREY)
    if explanation.leads:
        floor = key + strip
        _draw_evidence(panel(0.02, 0.7, floor, beats), explanation)
        bars = 1.75 if explanation.strip else beats / 2
        _draw_bars(panel(0.8, 0.18, floor + beats - bars - 0.25, bars), explanation)
        if explanation.strip:
            _draw_moved(panel(0.74, 0.24, floor, beats - bars - 0.7), explanation)
    if explanation.strip:
        _draw_strip(panel(0.05, 0.93, key + 0.3, strip - 0.85), explanation, explanation.strip)
    return figure


def _wrapped(text: str) -> list[str]:
    """Labels and the names of files may hold anything."""
    printable = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return textwrap.wrap(printable, _LINE_LETTERS, max_lines=2, placeholder=" …") or [""]


def _key(explanation: Explanation) -> str:
    colours = "Red speaks for the label, blue against it"
    if explanation.scale != LOG_ODDS:
        colours = f"Red raises the {explanation.scale}, blue lowers it"
    beat = "the template beat" if explanation.recordings == 1 else "the mean template beat"
    square = "0.5 mV" if explanation.in_millivolts else "half of each lead's own size"
    moved = ", and green the moved beat in the leads that moved most" if explanation.moved else ""
    traces = f" Black is {beat} as the model reads it, grey the reference{moved}. A large square is 0.2 s by {square}."
    return (
        f"{colours}.{traces * bool(explanation.leads)}\nThe reference is the mean beat of normal records, in a steady "
        "rhythm. This shows what the model used, which need not be what is wrong. For research; not a medical device."
    )


def _colours(evidence: np.ndarray, explanation: Explanation, of_rhythm: bool) -> np.ndarray:
    """RGBA. The strongest is as strong as the largest contribution of its kind is among all of them."""
    rows = explanation.contributions
    sizes = rows["value"].abs()
    largest = max(sizes.max(), 1 if explanation.scale == LOG_ODDS else np.finfo(float).tiny)
    share = sizes[(rows["wave"] == RHYTHM) == of_rhythm].max() / largest
    strength = share * np.abs(evidence) / max(np.abs(evidence).max(), np.finfo(float).tiny)
    opacity = _STRONGEST_COLOUR * strength**_FADING
    return np.concatenate([np.where(evidence[..., None] > 0, _FOR, _AGAINST), opacity[..., None]], axis=-1)


def _in_rows(names: Sequence[str]) -> list[list[str | None]]:
    """The standard layout, less its empty rows and columns; or for other leads, down each column in turn."""
    order: list[str | None] = list(names)
    if set(names) <= set(STANDARD_LEADS) and len(names) > _ROWS:
        order = [name if name in names else None for name in STANDARD_LEADS]
    elif len(names) <= _ROWS:
        return [order]
    columns = [order[first : first + _ROWS] for first in range(0, len(order), _ROWS)]
    columns = [column + [None] * (_ROWS - len(column)) for column in columns if any(column)]
    return [list(row) for row in zip(*columns, strict=True) if any(row)]


def _paper(axes: "Axes", rows: list[list[str | None]], traces: Mapping[str, Sequence[np.ndarray]]) -> dict[str, _Panel]:
    """Rule the paper, and name a panel on it for each lead. All share one scale, and a row is as tall as it needs."""
    panels, top, large = {}, 0.0, 5 * _SMALL_SQUARE[1]
    for row in rows:
        values = np.array([traces[name] for name in row if name])
        spare = max(_MARGIN, (_LEAST_ROW - np.ptp(values)) / 2)
        zero = top - large * np.ceil((values.max() + spare) / large)
        bottom = zero + large * np.floor((values.min() - spare) / large)
        for column, name in enumerate(row):
            if name:
                panels[name] = _Panel(column * _PANEL_SECONDS + _CENTRE, zero, bottom, top)
                corner = (column * _PANEL_SECONDS, top)
                axes.annotate(_wrapped(name)[0][:16], corner, (4, -4), size=12, **_IN_CORNER)
        top = bottom
    width = len(rows[0]) * _PANEL_SECONDS
    for squares, opacity in ((1, 0.05), (5, 0.16)):
        seconds, millivolts = squares * np.array(_SMALL_SQUARE)
        if -top / millivolts < _MOST_FINE_LINES:
            axes.vlines(np.arange(0, width, seconds), top, 0, _GRID, linewidth=0.5, alpha=opacity)
            axes.hlines(np.arange(0, top, -millivolts), 0, width, _GRID, linewidth=0.5, alpha=opacity)
    axes.vlines(np.arange(0, width, _PANEL_SECONDS), top, 0, _GREY, linewidth=0.8)
    axes.hlines([panel.top for panel in panels.values()], 0, width, _GREY, linewidth=0.8)
    axes.set(xlim=(0, width), ylim=(top, 0), xticks=[], yticks=[], autoscale_on=False)
    return panels


def _trace(axes: "Axes", panel: _Panel, beat: np.ndarray, colour: str, width: float) -> None:
    axes.plot(panel.x + _FINE_TIMES, panel.y + CubicSpline(TIMES, beat)(_FINE_TIMES), color=colour, linewidth=width)


def _name_waves(axes: "Axes", edges: Edges, panels: Collection[_Panel]) -> None:
    """Under the lowest row, with a tick at each boundary."""
    bounds = np.array([edges.qrs_on - _P_ROOM, edges.qrs_on, edges.qrs_off, edges.st_off, edges.t_off])
    centres = {panel.x for panel in panels}
    floor = min(panel.bottom for panel in panels)
    for centre in centres:
        axes.plot(centre + bounds[1:4], [floor] * 3, "|", color=_INK, markersize=9, clip_on=False)
        for wave, middle in zip(WAVE_NAMES, centre + (bounds[:-1] + bounds[1:]) / 2, strict=True):
            axes.annotate(wave, (middle, floor), (0, -3), textcoords="offset points", ha="center", va="top", size=7.5)


def _draw_evidence(axes: "Axes", explanation: Explanation) -> None:
    leads = explanation.leads
    panels = _paper(axes, _in_rows([*leads]), {name: (own.beat, own.reference) for name, own in leads.items()})
    evidence = np.array([np.interp(_FINE_TIMES, TIMES, own.smooth_evidence) for own in leads.values()])
    for (name, own), colours in zip(leads.items(), _colours(evidence, explanation, of_rhythm=False), strict=True):
        panel = panels[name]
        area = (panel.x + TIMES[0], panel.x + TIMES[-1], panel.bottom, panel.top)
        axes.imshow(colours[None], extent=area, aspect="auto", interpolation="nearest")
        _trace(axes, panel, own.reference, _GREY, 0.9)
        _trace(axes, panel, own.beat, _INK, 1.7)

    _name_waves(axes, explanation.edges, panels.values())
    marked: dict[str, list[str]] = {}
    for lead, wave, value in explanation.told():
        if lead in panels:
            marked.setdefault(lead, []).append(f"{wave} {explanation.signed(value)}")
    for lead, words in marked.items():
        corner = (panels[lead].x - _CENTRE + _PANEL_SECONDS, panels[lead].top)
        axes.annotate("\n".join(words), corner, (-5, -5), size=11, ha="right", **_IN_CORNER)


def _draw_bars(axes: "Axes", explanation: Explanation) -> None:
    """The largest contributions, and the sum of the others."""
    rows = explanation.contributions
    shown = rows.loc[rows["value"].abs().nlargest(_MOST_BARS).index].sort_values("value", ascending=False)
    names = [wave if wave == RHYTHM else f"{_wrapped(lead)[0][:10]} {wave}" for lead, wave, _ in shown.to_numpy()]
    values = shown["value"].tolist()
    if len(rows) > len(shown):
        names.append(f"{len(rows) - len(shown)} others")
        values.append(rows["value"].sum() - sum(values))
    places = range(0, -len(values), -1)
    axes.barh(places, values, 0.7, color=[_FOR if value > 0 else _AGAINST for value in values], alpha=0.8)
    for place, name, value in zip(places, names, values, strict=True):
        axes.text(-0.03, place, name, transform=axes.get_yaxis_transform(), ha="right", va="center", size=10, **_TEXT)
        axes.text(max(value, 0), place, f" {explanation.signed(value)}", va="center", size=9, **_TEXT)
    low, high = min(0, *values), max(0, *values)
    axes.set(xlim=(low, high + 0.25 * (high - low or 1)), ylim=(-_MOST_BARS - 0.6, 0.6))
    axes.set_title("Largest contributions", size=11, loc="left", x=-1 / 3, weight="bold")
    axes.set_axis_off()


def _draw_moved(axes: "Axes", explanation: Explanation) -> None:
    """The leads that moved most, each beside the real one."""
    leads, moved = explanation.leads, explanation.moved
    goal = {True: "turn the answer to no", False: "turn the answer to yes", None: "give the reference's score"}
    axes.set_title(f"What would {goal[explanation.is_answer]}", size=11, loc="left", weight="bold", color=_MOVED)
    if not moved:
        reason = "No change of these beats' shape\nwas found that does so."
        if explanation.rests_on_rhythm:
            reason = "Another rhythm: the answer rests\non that, and not on these beats' shape."
        axes.text(0, 0.97, reason, va="top", size=11, **_TEXT)
        axes.set_axis_off()
        return
    change = {
        name: np.linalg.norm(moved[name] - own.beat) / np.ptp([moved[name], own.beat]) for name, own in leads.items()
    }
    ranked = sorted(change, key=lambda name: -change[name])[:_MOST_MOVED]
    names = [name for name in ranked if change[name] >= _LEAST_MOVED * change[ranked[0]]]
    rows: list[list[str | None]] = [[name] for name in leads if name in names]
    for name, panel in _paper(axes, rows, {name: (leads[name].beat, moved[name]) for name in names}).items():
        beat, changed = (panel.y + CubicSpline(TIMES, each)(_FINE_TIMES) for each in (leads[name].beat, moved[name]))
        axes.fill_between(panel.x + _FINE_TIMES, beat, changed, color=_MOVED, alpha=0.25, linewidth=0)
        _trace(axes, panel, moved[name], _MOVED, 1.9)
        _trace(axes, panel, leads[name].beat, _INK, 1.1)


def _draw_strip(axes: "Axes", explanation: Explanation, strip: Strip) -> None:
    axes.plot(strip.times, strip.values, "-" if strip.lead else ".-", color=_INK, linewidth=0.9)
    colours = _colours(strip.evidence, explanation, of_rhythm=True)
    axes.pcolormesh(strip.edges, axes.get_ylim(), colours[None], zorder=0, edgecolors="white", linewidth=0.5)
    axes.set_xlim(strip.edges[0], strip.edges[-1])
    axes.xaxis.set_major_formatter("{x:g} s")
    axes.tick_params(labelsize=9)
    rows = explanation.contributions
    total = explanation.signed(rows["value"][rows["wave"] == RHYTHM].sum())
    shown = f"lead {_wrapped(strip.lead)[0][:16]}" if strip.lead else "the interval before each beat, in ms"
    axes.set_title(f"Rhythm {total}, beat by beat, on {shown}", size=11, loc="left", weight="bold", parse_math=False)
