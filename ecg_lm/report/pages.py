"""The pages: a recording's report, and the best matches of a search."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.result import Analysis
from ..analysis.strips import Strip, summarize
from ..io.recording import Recording
from ..storage import PathLike, write_text
from . import drawings
from .sheet import lay_out, sheet_of
from .writing import MATCHES, REPORT, render

_LISTED_AF = 20  # episodes


def _onsets(analysis: Analysis, kind: str) -> dict[str, drawings.Drawing]:
    """The beginning of the first episode of a kind, and of the longest, each under its name."""
    spans = analysis.events.spans(kind)
    longest = int(np.diff(spans).argmax())
    chosen = {"the first": 0, "the longest": longest}
    if longest == 0:
        chosen = {"the first and longest" if len(spans) > 1 else "": 0}
    return {which: drawings.onset(analysis, spans[index]) for which, index in chosen.items()}


def _strips(analysis: Analysis, strips: Sequence[Strip]) -> dict[str, Any]:
    """The strips at one gain, and the commonest beats; for beat times, a tachogram of each strip."""
    if analysis.events.timing_only:
        return {"strips": [(strip, drawings.tachogram(analysis.events, strip.start, strip.stop)) for strip in strips]}
    shown = [drawings.excerpt(analysis, strip.start, strip.stop) for strip in strips]
    gain, calibrated = drawings.choose_gain([part.signal for part in shown], analysis.lead.unit)
    papers = [drawings.paper(part.signal, gain, calibrated) for part in shown]
    return {
        "strips": list(zip(strips, shown, papers, strict=True)),
        "gain": gain,
        "calibrated": calibrated,
        "attention": bool((analysis.timeline.attention != 1).any()),
        "gallery": list(drawings.gallery(analysis, gain)),
    }


def write_report(
    analysis: Analysis, path: PathLike, title: str = "Recording", notes: Sequence[str] = (), *, overwrite: bool = False
) -> None:
    """Write the page: grave findings, a timeline, Holter and HRV tables, chosen strips, and the commonest beats.

    That of a twelve-lead recording opens with the standard sheet. `notes` are shown at the top, beside the
    analysis's own. Like every writer here, it replaces only its own earlier output unless `overwrite` is set.
    """
    REPORT.check(path, [analysis.path], overwrite)
    events, summary, twelve = analysis.events, analysis.summary(), sheet_of(analysis)
    strips = summarize(analysis, seconds=drawings.TACHOGRAM_SECONDS if events.timing_only else drawings.STRIP_SECONDS)
    longest_af = sorted(summary["af_episodes"], key=lambda episode: episode["start_s"] - episode["end_s"])[:_LISTED_AF]
    page = render(
        "report.html",
        mark=REPORT.mark,
        title=title,
        summary=summary,
        notes=dict.fromkeys(filter(None, [*notes, *analysis.notes, summary["not_measured"]])),
        sheet=twelve and lay_out(twelve, title),
        trend=drawings.trend(analysis, strips),
        longest_af=sorted(longest_af, key=lambda episode: episode["start_s"]),
        onsets=[(found, _onsets(analysis, found["label"])) for found in summary["findings"] if found["grave"]],
        poincare=None if summary["hrv"]["sd1_ms"] is None else drawings.poincare(events, summary["hrv"]),
        **_strips(analysis, strips),
    )
    write_text(path, page)


class Match(NamedTuple):
    """`recording` is a sentence where there is no signal to draw, saying why."""

    name: str
    score: float
    recording: Recording | str


def write_matches(
    path: PathLike, query: str, matches: Sequence[Match], notes: Sequence[str] = (), *, overwrite: bool = False
) -> None:
    """Draw the best matches of a search. `notes` are warnings about the query."""
    MATCHES.check(path, (), overwrite)
    drawn = [
        (each, None if isinstance(each.recording, str) else drawings.first_seconds(each.recording)) for each in matches
    ]
    write_text(path, render("matches.html", mark=MATCHES.mark, query=query, matches=drawn, notes=notes))
