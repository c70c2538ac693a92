"""A summary in words, shared by the terminal and the page."""

from typing import Any

BEAT_NAMES = {"N": "normal", "S": "supraventricular", "V": "ventricular", "F": "fusion", "Q": "paced or unclassified"}
RHYTHM_NAMES = {"af": "atrial fibrillation", "other": "other rhythm"}
INTERVAL_NAMES = {
    "pr_ms": "PR",
    "qrs_ms": "QRS",
    "qt_ms": "QT",
    "qtc_bazett_ms": "QTc Bazett",
    "qtc_fridericia_ms": "QTc Fridericia",
}
ABSENT = "not measured"


def clock(seconds: float) -> str:
    """Time from the start of the recording.

    >>> clock(90061.5)
    '25:01:01'
    """
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02d}:{int(seconds % 60):02d}"


def span(seconds: float) -> str:
    """A length of time.

    >>> span(42.4), span(300), span(86400)
    ('42 s', '5 min', '24 h')
    """
    hours, rest = divmod(round(seconds), 3600)
    parts = [(hours, "h"), (rest // 60, "min"), (0 if hours else rest % 60, "s")]
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or f"{seconds:.2g} s"


def quantity(value: float | None, pattern: str) -> str:
    return ABSENT if value is None else pattern.format(value)


def rhythm_name(summary: dict[str, Any]) -> str:
    return RHYTHM_NAMES.get(summary["rhythm"]["label"], summary["rhythm"]["label"])


def summary_text(summary: dict[str, Any]) -> str:
    """What `Analysis.summary` gives, as aligned lines."""
    counts = ", ".join(f"{label} {count:,}" for label, count in summary["beat_counts"].items())
    intervals = (f"{INTERVAL_NAMES[k]} {quantity(v, '{:.0f} ms')}" for k, v in summary["intervals"].items())
    score = summary["rhythm"]["scores"].get(summary["rhythm"]["label"])
    lines = [
        ("Lead", f"{summary['lead']} at {summary['sampling_rate']:g} Hz"),
        ("Duration", f"{span(summary['duration_s'])} ({span(summary['unreadable_s'])} unreadable)"),
        ("Heart rate", quantity(summary["heart_rate_bpm"], "{:.0f} bpm")),
        ("Beats", f"{summary['beats']:,} ({counts})"),
        ("Rhythm", rhythm_name(summary) + (f" ({score:.2f})" if score else "")),
        ("AF burden", quantity(summary["af_burden"], "{:.1%}")),
        *(("AF episode", f"{clock(e['start_s'])} to {clock(e['end_s'])}") for e in summary["af_episodes"]),
        ("Intervals", ", ".join(intervals)),
    ]
    if summary["diagnosis"]:
        lines.append(("12 leads", ", ".join(f"{e['label']} {e['score']:.2f}" for e in summary["diagnosis"])))
    return "\n".join(f"  {name:<12}{text}" for name, text in lines)
