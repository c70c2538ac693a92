"""The report: one page with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.hrv import nn_intervals, successive_pairs
from ..analysis.result import Analysis
from ..analysis.strips import Strip, summarize
from ..signal.segments import WAVES
from ..storage import PathLike, write_text
from .excerpt import DRAWING_RATE, WAVE_COLOURS, beat_colour, episode_colour, excerpt, sheet_of, trace
from .markup import Markup, tag
from .paper import SPEED, choose_gain, draw_beats, draw_onset, draw_strip
from .poincare import draw_poincare
from .sheet import draw_sheet
from .tables import beat_tables, episode_table, holter_tables, hourly_table, hrv_table, key
from .tachogram import SECONDS as TACHOGRAM_SECONDS
from .tachogram import draw_tachogram, tachogram
from .text import capital, counted, extent, leads_text, percent, quantity, rhythm_name, span, when
from .trend import draw_trend

_GALLERY, _EPISODES = 8, 20
_BEFORE, _AFTER = 0.4, 0.6  # seconds around a beat in the gallery
_ONSET_SECONDS, _LEAD_IN_SECONDS, _ONSET_LEADS = 10, 3, 2
_NOTICE = "Made by models, and reviewed by nobody. For research only: ecg-lm is not a medical device."


def _cards(summary: dict[str, Any]) -> Markup:
    rate = summary["holter"]["heart_rate"]
    judged = percent(summary["rhythm"]["judged"])
    headlines = (
        ("Rhythm", capital(rhythm_name(summary)), counted(summary["beats"], "beat")),
        (
            "Mean heart rate",
            quantity(summary["heart_rate_bpm"], "{:.0f} bpm"),
            f"from {rate['lowest']['bpm']:.0f} to {rate['highest']['bpm']:.0f}" if rate["lowest"] else "",
        ),
        ("AF burden", percent(summary["af_burden"]), counted(len(summary["af_episodes"]), "episode")),
        ("Unreadable", span(summary["unreadable_s"]), f"{judged} was judged"),
    )
    cards = (
        tag("div", tag("small", name), tag("strong", value), tag("small", note)) for name, value, note in headlines
    )
    return tag("div", cards, class_="cards")


def _timeline(analysis: Analysis, summary: dict[str, Any], strips: Sequence[Strip]) -> Iterator[Markup]:
    keys = {"mean rate": "#1c4f8f", "range of single beats": "#cfdff3", "AF": "#fbdca6", "unreadable": "#cfd2d6"}
    about = "Times are the clock's." if summary["start_time"] else "Times count from the start."
    yield tag("h2", "Heart rate and episodes")
    yield tag("p", map(key, keys, keys.values()), about, " Numbers mark the strips.", class_="legend")
    yield draw_trend(analysis, strips)
    if summary["findings"]:
        yield episode_table(summary)
    if len(af := analysis.episodes):
        longest = af[np.sort(np.argsort(af[:, 0] - af[:, 1])[:_EPISODES])]
        events = analysis.events
        items = (
            tag("li", tag("b", when(events.timestamp(a))), f" for {span(events.seconds(b - a))}") for a, b in longest
        )
        shown = f": the {_EPISODES} longest of {len(af):,}" if len(af) > _EPISODES else ""
        yield tag("h3", f"AF episodes{shown}")
        yield tag("ul", items, class_="episodes")


def _onset(analysis: Analysis, finding: dict[str, Any], episode: np.ndarray, which: str) -> Markup:
    events, rate = analysis.events, analysis.lead.sampling_rate
    size = round(_ONSET_SECONDS * rate)
    start = max(0, min(episode[0] - round(_LEAD_IN_SECONDS * rate), events.length - size))
    stop = min(events.length, start + size)
    traces = [(lead, trace(lead, start, stop)) for lead in analysis.clearest_leads(start, stop)[:_ONSET_LEADS]]
    shown = (np.clip(episode, start, stop) - start) / rate
    beats = excerpt(analysis, start, stop).beats
    facts = f"{which} begins at {when(events.timestamp(episode[0]))} and lasts {span(events.seconds(np.ptp(episode)))}"
    return tag(
        "figure",
        tag("figcaption", tag("b", capital(finding["text"])), tag("small", facts)),
        draw_onset(traces, beats, shown, episode_colour(finding["label"]), f"Onset of {finding['text']}"),
    )


def _onsets(analysis: Analysis, finding: dict[str, Any]) -> Markup:
    """The beginning of the first episode of a kind, and of the longest."""
    spans = analysis.events.spans(finding["label"])
    longest = int(np.diff(spans).argmax())
    names = {0: "the first", longest: "the longest"}
    if longest == 0:
        names = {0: "the first and longest" if len(spans) > 1 else ""}
    figures = (_onset(analysis, finding, spans[index], which) for index, which in names.items())
    return tag("div", figures, id=f"onset-{finding['label']}")


def _figures(analysis: Analysis, summary: dict[str, Any]) -> Iterator[Markup]:
    yield tag("h2", "Figures")
    yield tag("div", holter_tables(summary["holter"]), class_="tables")
    variability = [hrv_table(summary["hrv"])]
    if summary["hrv"]["sd1_ms"] is not None:
        plot = draw_poincare(successive_pairs(nn_intervals(analysis.events)), summary["hrv"])
        variability.append(tag("figure", tag("figcaption", tag("b", "Poincaré plot")), plot, class_="poincare"))
    yield tag("div", tag("div", beat_tables(summary), class_="stack"), variability, class_="tables")
    if summary["duration_s"] > 3600:
        yield tag("h2", "By the hour")
        yield tag("div", hourly_table(summary), class_="scrolls")


def _gallery(analysis: Analysis, gain: float) -> Iterator[Markup]:
    """Beats grouped by label and QRS token: each label's commonest kind, then the commonest of the rest."""
    rate = analysis.lead.sampling_rate
    peaks = analysis.tokens.peaks
    ids = analysis.wave_ids
    qrs = ids[:, ids.shape[1] // 2]
    common = Counter(zip(analysis.labels.tolist(), qrs.tolist(), strict=True)).most_common()
    commonest = {label: (label, token) for (label, token), _ in reversed(common)}.values()  # each label gets a place
    kept = sorted((kind for kind, _ in common), key=lambda kind: kind not in commonest)[:_GALLERY]
    chosen = [(kind, count) for kind, count in common if kind in kept]
    whole = (peaks >= _BEFORE * rate) & (peaks + (_AFTER + 0.02) * rate < len(analysis.lead.signal))
    size, kinds = round((_BEFORE + _AFTER) * DRAWING_RATE), []
    for (label, token), count in chosen:
        members = peaks[whole & (analysis.labels == label) & (qrs == token)]
        sample = members[:: max(1, len(members) // 25)]
        cut = [trace(analysis.lead, at - int(_BEFORE * rate), at + int((_AFTER + 0.02) * rate))[:size] for at in sample]
        if complete := [beat for beat in cut if len(beat) == size and np.isfinite(beat).all()]:
            name = analysis.analyzer.beats.tokenizer.convert_ids_to_tokens(token)
            kinds.append((label, name, count, np.stack(complete)))
    for label, name, count, beats in kinds:
        reach = np.concatenate([np.median(others, axis=0) for *_, others in kinds])
        caption = [tag("b", label, style=f"color:{beat_colour(label)}"), " ", tag("code", name)]
        note = tag("small", f"{count:,} ({count / len(peaks):.0%})")
        yield tag("figure", draw_beats(beats, gain, reach, f"{label} beats, {name}"), tag("figcaption", caption, note))


def _strips(analysis: Analysis, strips: Sequence[Strip]) -> Iterator[Markup]:
    shown = [excerpt(analysis, strip.start, strip.stop) for strip in strips]
    gain, calibrated = choose_gain([part.signal for part in shown], analysis.lead.unit)
    scale = f"{SPEED} mm/s, " + (f"{gain:g} mm/mV" if calibrated else "scaled to fit, since the unit is not mV")
    attention = bool((analysis.timeline.attention != 1).any())
    about = f"The clearest lead, {scale}; baseline removed, low-pass 40 Hz."
    if attention:
        about += " Bars show how much each beat weighed in the rhythm's label."
    yield tag("h2", "Strips worth a look")
    yield tag("p", map(key, WAVES, WAVE_COLOURS), about, class_="legend")
    for number, (strip, part) in enumerate(zip(strips, shown, strict=True), 1):
        rr = [beat.rr for beat in part.beats if np.isfinite(beat.rr)]
        facts = f"{when(analysis.events.timestamp(strip.start))} · {part.lead}"
        facts += f" · {60 / np.mean(rr):.0f} bpm" if rr else ""
        caption = tag("figcaption", tag("em", number), tag("b", capital(strip.reason)), tag("small", facts))
        yield tag("figure", caption, draw_strip(part, gain, calibrated, strip.reason, attention), id=f"strip-{number}")
    if gallery := list(_gallery(analysis, gain)):
        yield tag("h2", "Commonest beats")
        yield tag("p", "Grouped by label and QRS token. The dark line is the group's median.", class_="legend")
        yield tag("div", gallery, class_="gallery")


def _tachograms(analysis: Analysis, strips: Sequence[Strip]) -> Iterator[Markup]:
    """In place of strips, for beat times."""
    events = analysis.events
    keys = {"on time": beat_colour("N"), "early": beat_colour("S"), "probably no beat": beat_colour("Q")}
    yield tag("h2", "Minutes worth a look")
    yield tag("p", map(key, keys, keys.values()), "Each point is the interval before a beat.", class_="legend")
    for number, strip in enumerate(strips, 1):
        begins = tag("small", when(events.timestamp(strip.start)))
        caption = tag("figcaption", tag("em", number), tag("b", capital(strip.reason)), begins)
        picture = draw_tachogram(tachogram(analysis, strip.start, strip.stop), TACHOGRAM_SECONDS, strip.reason)
        yield tag("figure", caption, picture, id=f"strip-{number}")


def _body(analysis: Analysis, title: str, notes: Sequence[str]) -> Iterator[Markup]:
    summary, timed = analysis.summary(), analysis.events.timing_only
    strips = summarize(analysis, seconds=TACHOGRAM_SECONDS) if timed else summarize(analysis)
    notes = [*notes, *filter(None, [summary["not_measured"]])]
    grave = [finding for finding in summary["findings"] if finding["grave"]]
    leads = f"{'Leads' if len(summary['leads']) > 1 else 'Lead'} {leads_text(summary)}"
    facts = f"{'Beat times' if timed else leads} · {span(summary['duration_s'])}"
    facts += f" from {summary['start_time']}" if summary["start_time"] else ""
    if twelve := sheet_of(analysis):
        yield draw_sheet(twelve, title)
    yield tag("header", tag("small", "ECG report"), tag("h1", title), tag("p", facts), tag("small", _NOTICE))
    for finding in grave:
        name = tag("a", capital(finding["text"]), href=f"#onset-{finding['label']}")
        yield tag("p", name, ": ", extent(finding), class_="grave")
    yield from (tag("p", note, class_="warning") for note in notes)
    yield _cards(summary)
    yield from _timeline(analysis, summary, strips)
    if grave:
        yield tag("h2", "Onsets")
        yield tag("p", f"Each grave kind, under the bar. {SPEED} mm/s.", class_="legend")
        yield from (_onsets(analysis, finding) for finding in grave)
    yield from _figures(analysis, summary)
    yield from (_tachograms if timed else _strips)(analysis, strips)


def write_report(analysis: Analysis, path: PathLike, title: str = "Recording", notes: Sequence[str] = ()) -> None:
    """Write the page: grave findings, a timeline, Holter and HRV tables, chosen strips, and the commonest beats.

    That of a twelve-lead recording opens with the standard sheet. `notes` are warnings to show at the top.
    """
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content="default-src 'none'; style-src 'unsafe-inline'"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"ECG report: {title}"),
        tag("style", Markup(Path(__file__).with_name("style.css").read_text(encoding="utf-8"))),
    )
    page = f"<!doctype html>\n{tag('html', tag('head', head), tag('body', _body(analysis, title, notes)), lang='en')}\n"
    write_text(path, page.encode(errors="replace").decode())  # a file's name may not be valid text
