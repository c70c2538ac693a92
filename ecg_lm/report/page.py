"""The report: one page with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..applications.analysis import Analysis
from ..applications.strips import Strip, summarize
from ..signal.segments import WAVES
from ..storage import PathLike, write_text
from .excerpt import RATE, WAVE_COLOURS, beat_colour, excerpt, trace, wave_tokens
from .markup import Markup, tag
from .paper import SPEED, choose_gain, draw_beats, draw_strip
from .text import BEAT_NAMES, INTERVAL_NAMES, clock, quantity, rhythm_name, span
from .trend import draw_trend

_GALLERY, _EPISODES = 8, 20
_BEFORE, _AFTER = 0.4, 0.6  # seconds around a beat in the gallery
_DIAGNOSES = {
    "NORM": "Normal ECG",
    "MI": "Myocardial infarction",
    "STTC": "ST/T change",
    "CD": "Conduction disturbance",
    "HYP": "Hypertrophy",
}
_NOTICE = "Made by models, and reviewed by nobody. For research only: ecg-lm is not a medical device."


def _table(title: str, rows: Sequence[Sequence[Any]]) -> Markup:
    lines = (tag("tr", tag("th", first), (tag("td", cell) for cell in rest)) for first, *rest in rows)
    return tag("table", tag("caption", title), lines)


def _key(name: str, colour: str) -> Markup:
    return tag("span", tag("i", style=f"background:{colour}"), name, class_="key")


def _label(label: str) -> list[Any]:
    return [tag("b", label, style=f"color:{beat_colour(label)}"), " ", BEAT_NAMES.get(label, "")]


def _summary(analysis: Analysis, summary: dict[str, Any]) -> Iterator[Markup]:
    rr, episodes = analysis.rr[np.isfinite(analysis.rr)], summary["af_episodes"]
    headlines = (
        ("Prevailing rhythm", rhythm_name(summary).capitalize(), f"{summary['beats']:,} beats"),
        (
            "Mean heart rate",
            quantity(summary["heart_rate_bpm"], "{:.0f} bpm"),
            f"longest RR {rr.max():.2f} s" if len(rr) else "",
        ),
        ("AF burden", quantity(summary["af_burden"], "{:.1%}"), f"{len(episodes)} episode{'s' * (len(episodes) != 1)}"),
        (
            "Unreadable",
            span(summary["unreadable_s"]),
            f"{summary['unreadable_s'] / analysis.lead.duration:.1%} of the time",
        ),
    )
    cards = (
        tag("div", tag("small", name), tag("strong", value), tag("small", note)) for name, value, note in headlines
    )
    yield tag("div", cards, class_="cards")
    total = max(1, summary["beats"])
    tables = [
        _table("Beats", [(_label(k), f"{n:,}", f"{n / total:.1%}") for k, n in summary["beat_counts"].items()]),
        _table(
            "Median intervals", [(INTERVAL_NAMES[k], quantity(v, "{:.0f} ms")) for k, v in summary["intervals"].items()]
        ),
    ]
    if summary["diagnosis"]:
        scores = [(_DIAGNOSES.get(e["label"], e["label"]), f"{e['score']:.2f}") for e in summary["diagnosis"]]
        tables.append(_table("12-lead scores, from 0 to 1", scores))
    yield tag("div", tables, class_="tables")


def _episodes(episodes: list[dict[str, float]]) -> Iterator[Markup]:
    longest = sorted(
        sorted((e["start_s"] - e["end_s"], e["start_s"]) for e in episodes)[:_EPISODES], key=lambda e: e[1]
    )
    if longest:
        yield tag("h3", "AF episodes" + f": the {_EPISODES} longest of {len(episodes)}" * (len(episodes) > _EPISODES))
        yield tag(
            "ul", (tag("li", tag("b", clock(at)), f" for {span(-less)}") for less, at in longest), class_="episodes"
        )


def _gallery(analysis: Analysis, gain: float) -> Iterator[Markup]:
    """Beats grouped by label and QRS token: each label's commonest kind, then the commonest of the rest."""
    rate, peaks, ids = analysis.lead.sampling_rate, analysis.tokens.peaks, wave_tokens(analysis)
    qrs = ids[:, ids.shape[1] // 2]
    common = Counter(zip(analysis.labels.tolist(), qrs.tolist(), strict=True)).most_common()
    firsts = {kind[0]: kind for kind, _ in reversed(common)}.values()
    chosen = sorted(sorted(common, key=lambda entry: entry[0] not in firsts)[:_GALLERY], key=lambda entry: -entry[1])
    whole = (peaks >= _BEFORE * rate) & (peaks + (_AFTER + 0.02) * rate < len(analysis.lead.signal))
    size, kinds = round((_BEFORE + _AFTER) * RATE), []
    for (label, token), count in chosen:
        members = peaks[whole & (analysis.labels == label) & (qrs == token)]
        sample = members[:: max(1, len(members) // 25)]
        cut = [trace(analysis, at - int(_BEFORE * rate), at + int((_AFTER + 0.02) * rate))[:size] for at in sample]
        if complete := [beat for beat in cut if len(beat) == size and np.isfinite(beat).all()]:
            kinds.append(
                (label, analysis.analyzer.beats.tokenizer.convert_ids_to_tokens(token), count, np.stack(complete))
            )
    for label, name, count, beats in kinds:
        reach = np.concatenate([np.median(kind[3], axis=0) for kind in kinds])
        caption = [tag("b", label, style=f"color:{beat_colour(label)}"), " ", tag("code", name)]
        note = tag("small", f"{count:,} ({count / len(peaks):.0%})")
        yield tag("figure", draw_beats(beats, gain, reach, f"{label} beats, {name}"), tag("figcaption", caption, note))


def _strips(analysis: Analysis, strips: Sequence[Strip]) -> Iterator[Markup]:
    shown = [excerpt(analysis, strip.start, strip.stop) for strip in strips]
    gain, calibrated = choose_gain([part.signal for part in shown])
    scale = f"{SPEED} mm/s, " + (f"{gain:g} mm/mV" if calibrated else "scaled to fit, since the unit is not mV")
    yield tag("h2", "Strips worth a look")
    keys = map(_key, WAVES, WAVE_COLOURS)
    about = f"{scale}; baseline removed, low-pass 40 Hz. Bars show how much each beat weighed in the rhythm's label."
    yield tag("p", keys, about, class_="legend")
    for number, (strip, part) in enumerate(zip(strips, shown, strict=True), 1):
        rr = [beat.rr for beat in part.beats if np.isfinite(beat.rr)]
        facts = clock(strip.start / analysis.lead.sampling_rate) + (f" · {60 / np.mean(rr):.0f} bpm" if rr else "")
        caption = tag("figcaption", tag("em", number), tag("b", strip.reason.capitalize()), tag("small", facts))
        yield tag("figure", caption, draw_strip(part, gain, calibrated, strip.reason), id=f"strip-{number}")
    if gallery := list(_gallery(analysis, gain)):
        yield tag("h2", "Commonest beats")
        yield tag("p", "Grouped by label and QRS token. The dark line is the group's median.", class_="legend")
        yield tag("div", gallery, class_="gallery")


def write_report(analysis: Analysis, path: PathLike, title: str = "Recording", notes: Sequence[str] = ()) -> None:
    """Write the page: summary, heart-rate trend, the strips that `summarize` picks, and the commonest beats.

    `notes` are warnings to show at the top.
    """
    summary, strips = analysis.summary(), summarize(analysis)
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content="default-src 'none'; style-src 'unsafe-inline'"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"ECG report: {title}"),
        tag("style", Markup(Path(__file__).with_name("style.css").read_text())),
    )
    facts = f"Lead {summary['lead']} · {summary['sampling_rate']:g} Hz · {span(summary['duration_s'])}"
    keys = (
        ("mean rate", "#1c4f8f"),
        ("range of single beats", "#cfdff3"),
        ("AF", "#fbdca6"),
        ("unreadable", "#cfd2d6"),
    )
    body = (
        tag("header", tag("small", "ECG report"), tag("h1", title), tag("p", facts), tag("small", _NOTICE)),
        (tag("p", note, class_="warning") for note in notes),
        _summary(analysis, summary),
        tag("h2", "Heart rate"),
        tag("p", (_key(*key) for key in keys), "Times count from the start. Numbers mark the strips.", class_="legend"),
        draw_trend(analysis, strips),
        _episodes(summary["af_episodes"]),
        _strips(analysis, strips),
    )
    page = f"<!doctype html>\n{tag('html', tag('head', head), tag('body', body), lang='en')}\n"
    write_text(path, page.encode(errors="replace").decode())  # a file's name may not be valid text
