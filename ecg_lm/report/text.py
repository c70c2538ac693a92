"""A summary in words, shared by the terminal and the page."""

from collections.abc import Iterator
from datetime import time
from typing import Any

from ..analysis.events import timestamp
from ..analysis.holter import ECTOPICS
from ..analysis.result import ALL_LEADS

BEAT_NAMES = {"N": "normal", "S": "supraventricular", "V": "ventricular", "F": "fusion", "Q": "paced or unclassified"}
TIMED_NAMES = {"N": "on time", "S": "early", "Q": "probably no beat"}
RHYTHM_NAMES = {"af": "atrial fibrillation", "other": "other rhythm"}
SHORT_NAMES = {
    "vf": "VF",
    "asystole": "Asystole",
    "vt": "VT",
    "av_block": "AV block",
    "af": "AF",
    "flutter": "Flutter",
    "svt": "SVT",
    "bigeminy": "Bigeminy",
    "trigeminy": "Trigeminy",
    "paced": "Paced",
}
INTERVAL_NAMES = {
    "pr_ms": "PR",
    "qrs_ms": "QRS",
    "qt_ms": "QT",
    "qtc_bazett_ms": "QTc Bazett",
    "qtc_fridericia_ms": "QTc Fridericia",
}
HRV_NAMES = {
    "sdnn_ms": ("SDNN", "{:.0f} ms"),
    "sdann_ms": ("SDANN", "{:.0f} ms"),
    "rmssd_ms": ("RMSSD", "{:.0f} ms"),
    "pnn50_percent": ("pNN50", "{:.1f}%"),
    "lf_ms2": ("LF", "{:,.0f} ms²"),
    "hf_ms2": ("HF", "{:,.0f} ms²"),
    "lf_hf": ("LF/HF", "{:.2f}"),
    "sd1_ms": ("SD1", "{:.0f} ms"),
    "sd2_ms": ("SD2", "{:.0f} ms"),
}
NOTICE = "Made by models, and reviewed by nobody. For research only: ecg-lm is not a medical device."
ABSENT = "not measured"
_LISTED = 10  # AF episodes


def clock(seconds: float) -> str:
    """Time from the start of the recording.

    >>> clock(90061.5)
    '25:01:01'
    """
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02d}:{int(seconds % 60):02d}"


def span(seconds: float, brief: bool = False) -> str:
    """A length of time. A brief one is in minutes or in seconds alone.

    >>> span(42.4), span(300), span(86400), span(290, brief=True)
    ('42 s', '5 min', '24 h', '5 min')
    """
    if brief and seconds >= 60:
        return f"{seconds / 60:.0f} min"
    hours, rest = divmod(round(seconds), 3600)
    parts = [(hours, "h"), (rest // 60, "min"), (0 if hours else rest % 60, "s")]
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or f"{seconds:.2g} s"


def quantity(value: float | None, pattern: str) -> str:
    return ABSENT if value is None else pattern.format(value)


def counted(number: int, noun: str) -> str:
    """A number of things.

    >>> counted(1, "run"), counted(1200, "run")
    ('1 run', '1,200 runs')
    """
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float | None) -> str:
    """A share that is not quite nothing, or not quite all, is not shown as such.

    >>> percent(0.0002), percent(0.25), percent(0.9998), percent(1)
    ('<0.1%', '25.0%', '>99.9%', '100%')
    """
    if share is None or share in (0, 1):
        return quantity(share, "{:.0%}")
    if share < 0.001:
        return "<0.1%"
    return ">99.9%" if share > 0.999 else f"{share:.1%}"


def capital(text: str) -> str:
    """With a capital first letter, and abbreviations left as they are."""
    return text[:1].upper() + text[1:]


def when(at: dict[str, Any]) -> str:
    """The time of day if it is known, with the whole days since the start; else the time from the start.

    >>> when({"time_s": 61, "clock": None}), when({"time_s": 90000, "clock": "08:15:00"})
    ('0:01:01', '08:15:00 +1 d')
    """
    days = int(at["time_s"] // 86400)
    if not at["clock"]:
        return clock(at["time_s"])
    return f"{at['clock']} +{days} d" if days else at["clock"]


def when_in(summary: dict[str, Any], seconds: float) -> str:
    return when(timestamp(summary["start_time"] and time.fromisoformat(summary["start_time"]), seconds))


def rhythm_name(summary: dict[str, Any]) -> str:
    return RHYTHM_NAMES.get(summary["rhythm"]["label"], summary["rhythm"]["label"])


def extent(finding: dict[str, Any]) -> str:
    """How much there was of one kind of episode, and when."""
    longest = f"{span(finding['longest']['duration_s'])} at {when(finding['longest'])}"
    if finding["episodes"] == 1:
        return longest
    return f"{counted(finding['episodes'], 'episode')}, {span(finding['duration_s'])} in all, longest {longest}"


def leads_text(summary: dict[str, Any]) -> str:
    if not summary["leads"]:
        return "none: beat times alone"
    return f"{', '.join(summary['leads'])} at {summary['sampling_rate']:g} Hz"


def intervals_from(summary: dict[str, Any]) -> str:
    return "over all leads" if summary["intervals_from"] == ALL_LEADS else f"in lead {summary['intervals_from']}"


def ectopic_names(holter: dict[str, Any]) -> dict[str, str]:
    """The kinds of ectopic beat that could be told."""
    return {name: capital(name) for name in ECTOPICS} if holter["ventricular"] else {"supraventricular": "Early"}


def faults_text(faults: dict[str, Any]) -> str:
    return f"{faults['missed']:,} missed and {faults['extra']:,} extra ({percent(faults['share'])} of the beats)"


def pacing_text(pacing: dict[str, int]) -> str:
    return (
        f"{counted(pacing['atrial_beats'], 'beat')} in the atria, {pacing['ventricular_beats']:,} in the ventricles, "
        f"{counted(pacing['uncaptured_spikes'], 'spike')} with no complex"
    )


def rate_at(extreme: dict[str, Any] | None) -> str:
    return f"{extreme['bpm']:.0f} bpm at {when(extreme)}" if extreme else ABSENT


def run_at(run: dict[str, Any] | None) -> str:
    return f"{run['beats']:,} beats, {rate_at(run)}" if run else "none"


def pause_at(pause: dict[str, Any] | None) -> str:
    return f"{pause['duration_s']:.1f} s at {when(pause)}" if pause else "none"


def _intervals(measured: dict[str, Any]) -> str:
    return ", ".join(f"{name} {quantity(measured[key], '{:.0f} ms')}" for key, name in INTERVAL_NAMES.items())


def _holter_lines(holter: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, label in ECTOPICS.items():
        if (kind := holter[name]) and kind["beats"]:
            groups = ", ".join(counted(kind[f"{group}s"], group) for group in ("single", "couplet", "run"))
            if kind["runs"]:
                groups += f" (longest {run_at(kind['longest_run'])})"
            yield f"{label} beats", groups
    if (pauses := holter["pauses"])["count"]:
        yield "Pauses", f"{pauses['count']:,}, longest {pause_at(pauses['longest'])}"


def summary_text(summary: dict[str, Any]) -> str:
    """What `Analysis.summary` gives, as aligned lines. The gravest finding comes first."""
    counts = ", ".join(f"{label} {count:,}" for label, count in summary["beat_counts"].items() if count is not None)
    rate, af = summary["holter"]["heart_rate"], summary["af_episodes"]
    extremes = f" (lowest {rate_at(rate['lowest'])}, highest {rate_at(rate['highest'])})" if rate["lowest"] else ""
    figures = [(*HRV_NAMES[key], summary["hrv"][key]) for key in ("sdnn_ms", "rmssd_ms", "pnn50_percent", "lf_hf")]
    hrv = [f"{name} {pattern.format(value)}" for name, pattern, value in figures if value is not None]
    lines = [
        *(("GRAVE" if f["grave"] else "Found", f"{f['text']}: {extent(f)}") for f in summary["findings"]),
        ("Rhythm", f"{rhythm_name(summary)} ({percent(summary['rhythm']['judged'])} of the time was judged)"),
        *(("Statement", f"{each['text']} ({each['score']:.2f})") for each in summary["statements"] or ()),
        ("Leads" if len(summary["leads"]) > 1 else "Lead", leads_text(summary)),
        ("Duration", f"{span(summary['duration_s'])} ({span(summary['unreadable_s'])} unreadable)"),
        ("Heart rate", quantity(summary["heart_rate_bpm"], "{:.0f} bpm") + extremes),
        ("Beats", f"{summary['beats']:,} ({counts})"),
        *_holter_lines(summary["holter"]),
        *([("Pacing", pacing_text(summary["pacing"]))] if summary["pacing"] else []),
        ("AF burden", percent(summary["af_burden"])),
        *(("AF episode", f"{when_in(summary, e['start_s'])} to {when_in(summary, e['end_s'])}") for e in af[:_LISTED]),
        *([("", f"and {len(af) - _LISTED:,} more, which --json lists")] if len(af) > _LISTED else []),
        ("HRV", ", ".join(hrv) or ABSENT),
    ]
    if summary["not_measured"]:
        lines += [("Left out", faults_text(summary["beat_faults"])), ("Limits", summary["not_measured"])]
    else:
        lines.append(("Intervals", f"{_intervals(summary['intervals'])} ({intervals_from(summary)})"))
    if measured := summary["measurements"]:
        axes = (f"{wave} {quantity(measured[f'{wave.lower()}_axis_deg'], '{:.0f}°')}" for wave in ("P", "QRS", "T"))
        lines.append(("Axes", ", ".join(axes)))
    return "\n".join(f"  {name:<12}{text}" for name, text in lines)
