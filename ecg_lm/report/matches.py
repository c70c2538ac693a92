"""One page that draws the best matches of a search."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io.leads import preferred_order
from ..io.recording import Recording
from ..storage import PathLike, write_text
from .excerpt import DRAWING_RATE, trace
from .markup import Markup, curve, svg, tag
from .paper import choose_gain

_SECONDS, _MM_A_SECOND, _ROW_MM = 10, 25, 22
_COLUMNS = 4  # of a twelve-lead recording, each with a quarter of the time
_STYLE = "svg{width:100%;background:#fff6f4}svg path{fill:none;stroke:#111;stroke-width:.2}svg text{font-size:3px}"


class Match(NamedTuple):
    """`recording` is a sentence where there is no signal to draw, saying why."""

    name: str
    score: float
    recording: Recording | str


def _drawing(recording: Recording) -> Markup:
    """Up to three leads in full; more of them in four columns, as a cart prints them."""
    stop = min(len(recording.signal), round(_SECONDS * recording.sampling_rate))
    count = len(recording.leads)
    columns = _COLUMNS if count > 3 else 1
    order = range(count) if columns > 1 else preferred_order(recording.leads)
    rows = -(-count // columns)
    traces = [trace(recording.select(lead), 0, stop) for lead in order]
    gain, _ = choose_gain(traces, recording.unit)
    marks = []
    for place, (lead, values) in enumerate(zip(order, traces, strict=True)):
        column, row = divmod(place, rows)
        samples = np.array_split(np.arange(len(values)), columns)[column]
        x, zero = samples / DRAWING_RATE * _MM_A_SECOND, (row + 0.6) * _ROW_MM
        marks += [curve(x, zero - gain * values[samples]), tag("text", recording.leads[lead], x=x[0] + 1, y=zero - 7)]
    return svg(_SECONDS * _MM_A_SECOND, rows * _ROW_MM, f"The first seconds of {count} leads", marks)


def write_matches(path: PathLike, query: str, matches: Sequence[Match], notes: Sequence[str] = ()) -> None:
    """One HTML file, which needs no other. `notes` are warnings about the query."""
    sections = [
        tag(
            "section",
            tag("h2", f"{rank}. {name} · {score:.3f}"),
            tag("p", recording) if isinstance(recording, str) else _drawing(recording),
        )
        for rank, (name, score, recording) in enumerate(matches, 1)
    ]
    style = Path(__file__).with_name("style.css").read_text(encoding="utf-8") + _STYLE
    head = tag("head", tag("meta", charset="utf-8"), tag("title", query), tag("style", Markup(style)))
    caution = "A model ranked these, and nobody has checked them. For research; not a medical device."
    body = tag("body", tag("main", tag("h1", query), (tag("p", note) for note in [*notes, caution]), sections))
    page = f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
    write_text(path, page.encode(errors="replace").decode())  # a file's name may not be valid text
