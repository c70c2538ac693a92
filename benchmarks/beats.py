"""Beat labels on unseen patients."""

from collections.abc import Iterator

import numpy as np

from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS, BeatClass
from ecg_lm.pipelines import BEATS, load_pipeline
from ecg_lm.recipes.beats import FEWEST_BEATS
from ecg_lm.recipes.corpus.sources import rows
from ecg_lm.training.metrics import beat_confusion, count_scores

from .intervals import pooled_f1
from .tables import Table

_LEADS = {"Both leads": None, "First lead": 0}
_ESCAPE_BEATS = ("e", "j", "n")  # N for de Chazal, whose classes the model learned, and S in ANSI/AAMI EC57
_MAPPINGS = ("de Chazal", "EC57")

Counts = dict[str, np.ndarray]  # for each record, the hits, false alarms and misses of each class, `(classes, 3)`


def _counts(lead: int | None, source: list[Row]) -> dict[str, Counts]:
    """By each of `_MAPPINGS`."""
    classify = load_pipeline(BEATS, "beats-v2")
    counts: dict[str, Counts] = {mapping: {} for mapping in _MAPPINGS}
    for row in source:
        found = classify(row, lead=lead)
        at, labels = np.array([b["sample"] for b in found]), np.array([BEAT_LABELS.index(b["label"]) for b in found])
        by_ec57 = np.where(np.isin(row["beat_symbols"], _ESCAPE_BEATS), BeatClass.S, row["beat_labels"])
        for mapping, truth in zip(_MAPPINGS, (row["beat_labels"], by_ec57), strict=True):
            matrix = beat_confusion(row["peaks"], truth, at, labels, row["sampling_rate"], len(BEAT_LABELS))
            hits = np.diag(matrix)
            counts[mapping][row["record"]] = np.stack([hits, matrix.sum(axis=0) - hits, matrix.sum(axis=1) - hits], 1)
    return counts


def _f1(records: Counts, label: BeatClass, without: str = "") -> str:
    """Pooled with its interval, and in round brackets the mean over patients."""
    counts = {record: classes[label] for record, classes in records.items() if record != without}
    each = [count_scores(*count)["f1"] for count in counts.values() if count[0] + count[2] >= FEWEST_BEATS]
    return f"{pooled_f1(list(counts.values()), list(counts))} ({np.mean(each):.3f})"


def beats() -> Iterator[Table]:
    sources, columns = (rows("mitdb", None, "ds2"), rows("svdb", None, "test")), {}
    for name, lead in _LEADS.items():
        ds2, svdb = (_counts(lead, source) for source in sources)
        own = ds2["de Chazal"]
        columns[name] = {
            "DS2, V": _f1(own, BeatClass.V),
            "DS2, S without 232": _f1(own, BeatClass.S, "232"),
            "The same by EC57's classes": _f1(ds2["EC57"], BeatClass.S, "232"),
            "DS2, S": _f1(own, BeatClass.S),
            "svdb, V": _f1(svdb["de Chazal"], BeatClass.V),
            "svdb, S": _f1(svdb["de Chazal"], BeatClass.S),
            "False S in 219, 222, 231": ", ".join(str(own[record][BeatClass.S, 1]) for record in ("219", "222", "231")),
        }
    yield Table(
        "beats",
        "F1 of the shipped `beats-v2`, from one seed: pooled, with its 95% interval over patients, and in round "
        "brackets the mean over patients with at least ten such beats. Records go through the pipeline with its own "
        "peaks, and missed and extra beats count as errors. svdb's 14 test records are those whose number divides by "
        "4. DS2 is not blind: its errors shaped the training data, and it chose this checkpoint.",
        [{"Beats": what} | {name: column[what] for name, column in columns.items()} for what in columns[name]],
    )
