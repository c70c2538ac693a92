"""A cohort's table: a row of measures for each recording."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ..errors import EcgWarning
from ..io.age import check_age
from ..io.leads import STANDARD_LEADS, LeadChoice
from ..io.read import as_source
from ..io.recording import BeatTimes, RecordingLike, Source, with_age
from ..io.units import check_unit
from ..jobs.corpus import Corpus, Name
from ..jobs.runner import Outcome, Prepared, outcomes_of
from ..jobs.tables import ERROR, FILE, RECORD, WARNING, Row, TableKind
from ..signal.segments import INTERVALS
from ..tokenization.batching import Calls
from .events import EPISODE_NAMES
from .statements import NORMAL, SUPERCLASS_MEMBERS, TEXTS, with_definitions

if TYPE_CHECKING:  # a process that only hands files to workers need not import torch
    import pandas as pd

    from .analyzer import Analyzer
    from .result import Analysis

BURDEN_SECONDS = 30  # the shortest recording that has burdens; it is also the shortest AF that counts in the clinic
SEPARATOR = ";"  # between the items of one cell
_HRV = ("mean_nn_ms", "sdnn_ms", "sdann_ms", "rmssd_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "sd1_ms", "sd2_ms")

TEXT_COLUMNS = ("intervals_from", "rhythm", "episodes", "statements", "interpretation", "leads")
COLUMNS = (
    "heart_rate_bpm",
    *INTERVALS,
    "intervals_from",
    *(f"{wave}_axis_deg" for wave in ("p", "qrs", "t")),
    "rhythm",
    "episodes",
    "statements",
    "interpretation",
    "duration_s",
    "sampling_rate_hz",
    "leads",
    "judged_percent",
    "quality_score",
    "beats",
    "ventricular_beats",
    "supraventricular_beats",
    "lowest_rate_bpm",
    "highest_rate_bpm",
    "pauses",
    "longest_pause_s",
    *(f"{kind}_burden_percent" for kind in EPISODE_NAMES),
    *_HRV,
    "lf_hf_ratio",
    *(f"{lead}_{height}_mv" for lead in STANDARD_LEADS for height in ("r", "s", "st")),
    *(f"superclass_{name}_score" for name in SUPERCLASS_MEMBERS),
    *(f"{code}_score" for code in TEXTS),
)
MEASURES = TableKind("table of measures", "|".join(map(re.escape, COLUMNS)))


def _percent(share: float | None) -> float | None:
    return None if share is None else round(100 * share, 4)


def _holter_cells(holter: dict[str, Any]) -> dict[str, Any]:
    rate, longest = holter["heart_rate"], holter["pauses"]["longest"]
    cells = {f"{end}_rate_bpm": rate[end] and rate[end]["bpm"] for end in ("lowest", "highest")}
    if holter["judged_s"]:  # what could not be read has no count, and not one of zero
        cells |= {
            f"{kind}_beats": holter[kind] and holter[kind]["beats"] for kind in ("ventricular", "supraventricular")
        }
        cells |= {"pauses": holter["pauses"]["count"], "longest_pause_s": longest and longest["duration_s"]}
    if holter["duration_s"] >= BURDEN_SECONDS:
        cells |= {
            f"{kind}_burden_percent": burden and _percent(burden["share"]) for kind, burden in holter["burden"].items()
        }
    return cells


def _twelve_lead_cells(analysis: "Analysis") -> dict[str, Any]:
    if (twelve := analysis.twelve_leads) is None:
        return {}
    found, listed = twelve.measurements, twelve.statements or ()
    cells = {name: value for name, value in found.items() if name.endswith("_axis_deg")}
    cells |= {f"{lead}_{name}": value for lead, heights in found["leads"].items() for name, value in heights.items()}
    cells |= {f"superclass_{each['label']}_score": round(each["score"], 4) for each in twelve.diagnosis or ()}
    cells["statements"] = SEPARATOR.join(each["label"] for each in listed) or None
    cells["interpretation"] = ". ".join(each["text"] for each in listed) or None
    if twelve.evidence:
        decided = with_definitions(twelve.evidence)
        # That an ECG is not called normal beside another finding is a result, and no gap in what is known.
        unknown = decided.withheld - {NORMAL} if twelve.diagnosis else decided.withheld
        cells |= {f"{code}_score": round(decided.score(code), 4) for code in TEXTS if code not in unknown}
    return cells


def measures_of(analysis: "Analysis") -> Row:
    """A cell for each of `COLUMNS`, which is None where it cannot be measured."""
    summary = analysis.summary()
    cells = {name: summary[name] for name in ("heart_rate_bpm", "intervals_from", "duration_s", "beats")}
    cells |= summary["intervals"] | summary["hrv"] | _holter_cells(summary["holter"]) | _twelve_lead_cells(analysis)
    cells |= {
        "rhythm": summary["rhythm"]["label"],
        "episodes": SEPARATOR.join(found["label"] for found in summary["findings"]) or None,
        "sampling_rate_hz": float(summary["sampling_rate"]),
        "leads": SEPARATOR.join(summary["leads"]) or None,
        "judged_percent": _percent(summary["rhythm"]["judged"]),
        "quality_score": None if analysis.clarity is None else round(float(analysis.clarity.mean()), 3),
        "lf_hf_ratio": summary["hrv"]["lf_hf"],
    }
    return {name: cells.get(name) for name in COLUMNS}


class MeasuringJob:
    """For the corpus runner: each recording's faults are found alone, and then the models are given a batch."""

    def __init__(self, analyzer: "Analyzer", age: float | None = None) -> None:
        self.steps, self.age = analyzer.steps, check_age(age)

    def prepare(self, source: Source, name: Name) -> Prepared:
        checked = self.steps.prepare(self.steps.open(source, age=self.age))
        return Prepared(checked.source, checked)

    def run(self, batch: list[Prepared]) -> Sequence[Any]:
        return self.steps.run([prepared.details for prepared in batch])

    def finish(self, output: Any) -> list[Row]:
        return [measures_of(self.steps.finish(output))]


def _openers(
    item: object,
    sampling_rate: float | None,
    leads: Sequence[str] | None,
    lead: LeadChoice,
    unit: str | None,
    age: float | None,
) -> dict[Name, Callable[[], Source]]:
    """Each recording in a file, a folder or a stacked array; or the one in memory, which has no name."""
    check_age(age)
    if not isinstance(item, str | os.PathLike):
        return {Name(""): lambda: with_age(as_source(item, sampling_rate, leads, lead, unit), age)}
    corpus = Corpus([item], sampling_rate, lead, unit)
    return {name: partial(lambda at: with_age(corpus[at], age), index) for index, name in enumerate(corpus.names)}


def _as_row(outcome: Outcome) -> Row:
    name = {FILE: outcome.name.file or None, RECORD: outcome.name.record}
    notes = {WARNING: " ".join(outcome.warnings) or None, ERROR: outcome.error}
    return {**name, **(outcome.rows[0] if outcome.rows else {}), **notes}


def measure(
    recordings: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
    sampling_rate: float | None = None,
    lead: LeadChoice = None,
    *,
    leads: Sequence[str] | None = None,
    unit: str | None = None,
    age: float | None = None,
    analyzer: "Analyzer | None" = None,
) -> "pd.DataFrame":
    """A row for each recording, in order: its rate, intervals, axes, amplitudes, rhythm, statements, HRV and quality.

    docs/measure.md lists the columns. What is wrong with a recording stands in its `warning`, and one that cannot be
    used has only its `error`.

    Args:
        recordings: Files, folders or stacked arrays, or whatever an `Analyzer` takes.
        sampling_rate: In Hz, for recordings that state none.
        lead: The leads to read, as in `"II"` or `"I,II,V2"`. The default is every ECG lead.
        leads: The names of an array's leads.
        unit: What the values are: mV, uV, V, or none to go on without their size.
        age: In years, for all or one for each, in place of any that the sources give. Under 16, the statements that
            rest on adult limits are withheld.
        analyzer: For other checkpoints than the shipped ones, or for `max_bpm`.
    """
    import pandas as pd

    from .analyzer import Analyzer

    check_unit(unit)
    reading = {"sampling_rate": sampling_rate, "leads": leads, "lead": lead, "unit": unit, "age": age}
    calls = Calls.of(recordings, reading)
    openers = (named for item, options in calls.each for named in _openers(item, **options).items())
    rows = list(map(_as_row, outcomes_of(MeasuringJob(analyzer or Analyzer()), openers, "measuring")))
    if rows and all(row[ERROR] for row in rows):
        warnings.warn(f"No recording could be used. {rows[0][ERROR]}", EcgWarning, stacklevel=2)
    stacked = any(row[RECORD] for row in rows)
    table = pd.DataFrame(rows, columns=[FILE, *[RECORD] * stacked, *COLUMNS, WARNING, ERROR])
    return table.astype({name: float for name in COLUMNS if name not in TEXT_COLUMNS})
