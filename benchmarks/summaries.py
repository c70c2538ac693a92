"""Whether ten strips show what a half-hour record holds."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ecg_lm.applications import Analyzer, summarize
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS, rhythm_at
from ecg_lm.recipes.beats import FEWEST_BEATS
from ecg_lm.signal.spans import match_events
from ecg_lm.training.metrics import BEAT_TOLERANCE, auroc, mean_of

from .tables import Table

_STRIPS, _SECONDS, _DRAWS = 10, 10, 50
_N, _S, _V = map(BEAT_LABELS.index, "NSV")


def _kinds(row: Row) -> list[np.ndarray]:
    """The beats of each annotated beat symbol and rhythm other than `N`."""
    names = (np.asarray(row["beat_symbols"]), rhythm_at(row, row["peaks"]))
    return [row["peaks"][each == name] for each in names for name in set(each) - {"N", ""}]


def _shown(kinds: list[np.ndarray], starts: np.ndarray, size: int) -> int:
    return sum((np.searchsorted(at, starts + size) > np.searchsorted(at, starts)).any() for at in kinds)


def _least_regular(peaks: np.ndarray, length: int, size: int) -> np.ndarray:
    """The starts of the strips that hold the largest changes from one interval to the next."""
    changes, largest = np.abs(np.diff(np.log(np.diff(peaks)))), np.zeros(length // size + 1)
    np.maximum.at(largest, peaks[1:-1] // size, changes)
    return np.argsort(-largest)[:_STRIPS] * size


def _areas(labels: list[np.ndarray], scores: list[np.ndarray], classes: tuple[int, ...]) -> str:
    """The AUROC of some classes against normal beats: pooled, and in brackets the mean over patients."""

    def area(truth: np.ndarray, values: np.ndarray) -> float | None:
        kept = np.isin(truth, (_N, *classes))
        return auroc(truth[kept] != _N, values[kept]) if np.isin(truth, classes).sum() >= FEWEST_BEATS else None

    each = [area(*patient) for patient in zip(labels, scores, strict=True)]
    return f"{area(np.concatenate(labels), np.concatenate(scores)):.3f} ({mean_of(each):.3f})"


def summaries() -> Iterator[Table]:
    analyzer = Analyzer()
    rng = np.random.default_rng(0)
    totals = []
    shown: dict[str, list[float]] = defaultdict(list)
    labels, surprise = [], []
    for row in load_database("mitdb", split="ds2"):
        analysis = analyzer(row, lead=0)
        kinds = _kinds(row)
        size = int(_SECONDS * row["sampling_rate"])
        totals.append(len(kinds))
        choices = {
            "`summarize`": [np.array([strip.start for strip in summarize(analysis, _STRIPS, _SECONDS)])],
            "The least regular": [_least_regular(analysis.tokens.peaks, row["length"], size)],
            "Evenly spaced": [np.linspace(0, row["length"] - size, _STRIPS)],
            "Random": [rng.choice(row["length"] // size, _STRIPS, replace=False) * size for _ in range(_DRAWS)],
        }
        for name, draws in choices.items():
            shown[name].append(float(np.mean([_shown(kinds, starts, size) for starts in draws])))
        partner = match_events(row["peaks"], analysis.tokens.peaks, BEAT_TOLERANCE * row["sampling_rate"])
        labels.append(row["beat_labels"][partner[partner >= 0]])
        surprise.append(analysis.surprise[partner >= 0])

    def shares(counts: list[float]) -> str:
        each = [count / total for count, total in zip(counts, totals, strict=True) if total]
        return f"{sum(counts) / sum(totals):.3f} ({np.mean(each):.3f})"

    yield Table(
        "summaries",
        f"The share of {sum(totals)} kinds that ten 10-second strips show, in the 22 unseen records of DS2, with the "
        "mean over patients in brackets. A kind is one record's annotated beat symbol or rhythm, other than normal. "
        f"Random is the mean of {_DRAWS} draws.",
        [{name: shares(counts) for name, counts in shown.items()}],
    )
    yield Table(
        "surprise",
        "AUROC of the surprise of `lm-causal-v2` alone, on the first lead, for ectopic beats against normal ones in "
        f"DS2: pooled, and in brackets the mean over patients with at least {FEWEST_BEATS} such beats.",
        [{"V": _areas(labels, surprise, (_V,)), "S": _areas(labels, surprise, (_S,))}],
    )
