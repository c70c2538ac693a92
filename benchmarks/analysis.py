"""`analyze`: its HRV figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ecg_lm.analysis.events import Events
from ecg_lm.analysis.hrv import hrv_figures, nn_intervals
from ecg_lm.applications import Analyzer
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS, rhythm_at
from ecg_lm.errors import require

from .tables import Table

# Our figures, and NeuroKit2's names for them.
_FIGURES = {
    "sdnn_ms": "SDNN",
    "sdann_ms": "SDANN5",
    "rmssd_ms": "RMSSD",
    "pnn50_percent": "pNN50",
}
_SINUS_SHARE = 0.95


def _annotated(row: Row) -> Events:
    """The annotated beats, with the time outside sinus rhythm marked as AF so that HRV leaves it out."""
    edges = [*row["rhythm_starts"], row["length"]]
    other = [
        {"label": "af", "start": start, "end": end, "score": 1.0}
        for name, start, end in zip(row["rhythms"], edges, edges[1:], strict=False)
        if name not in ("N", "SBR", "B", "T")
    ]
    labels = np.array(BEAT_LABELS)[row["beat_labels"]]
    return Events(row["length"], row["sampling_rate"], row["peaks"], labels, other)


def _neurokit(events: Events) -> dict[str, float]:
    nk, nn = require("neurokit2", "peers"), nn_intervals(events)
    known = np.isfinite(nn)
    intervals = {"RRI": nn[known], "RRI_Time": events.peaks[known] / events.sampling_rate}
    figures = nk.hrv_time(intervals).iloc[0].to_dict()
    return {name: figures[f"HRV_{theirs}"] for name, theirs in _FIGURES.items()}


def _errors(found: list[dict[str, Any]], expected: list[dict[str, Any]]) -> pd.DataFrame:
    """In percent, a row a record."""
    ours, reference = (pd.DataFrame(figures, dtype=float)[list(_FIGURES)] for figures in (found, expected))
    return (100 * (ours - reference).abs() / reference).rename(columns=_FIGURES).rename(columns={"SDANN5": "SDANN"})


def hrv() -> Iterator[Table]:
    source = load_database("mitdb", split="ds2")
    rows = [row for row in source if np.isin(rhythm_at(row, row["peaks"]), ("N", "SBR")).mean() >= _SINUS_SHARE]
    annotated = [_annotated(row) for row in rows]
    analyzer = Analyzer()
    reference = [hrv_figures(events) for events in annotated]
    comparisons = {
        "NeuroKit2, on the same intervals": _errors(reference, [_neurokit(events) for events in annotated]),
        "Annotated beats, from ours on both leads": _errors([hrv_figures(analyzer(r).events) for r in rows], reference),
        "The same, on the first lead": _errors([hrv_figures(analyzer(r, lead=0).events) for r in rows], reference),
    }
    yield Table(
        "hrv",
        f"Differences in percent: the median, and in brackets the largest, over the {len(rows)} records of DS2 that "
        f"are in sinus rhythm for at least {_SINUS_SHARE:.0%} of their beats. No shipped model trained on them.",
        [
            {"Against": name} | {k: f"{v.median():.1f} ({v.max():.1f})" for k, v in errors.items()}
            for name, errors in comparisons.items()
        ],
    )
