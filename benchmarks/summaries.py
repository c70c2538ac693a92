"""Whether ten strips show what a half-hour record holds."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ecg_lm.applications import Analyzer, summarize
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.signal.matching import match_events
from ecg_lm.training.metrics import BEAT_TOLERANCE, auroc

from .tables import Table

_STRIPS, _SECONDS, _DRAWS = 10, 10, 50


def _kinds(row: Row) -> list[np.ndarray]:
    """The beats of each annotated beat symbol and rhythm other than `N`."""
    names = (np.asarray(row["beat_symbols"]), rhythm_at(row, row["peaks"]))
    return [row["peaks"][each == name] for each in names for name in set(each) - {"N", ""}]


def _shown(kinds: list[np.ndarray], starts: np.ndarray, size: int) -> int:
    return sum((np.searchsorted(at, starts + size) > np.searchsorted(at, starts)).any() for at in kinds)


def summaries() -> Iterator[Table]:
    analyzer = Analyzer()
    rng = np.random.default_rng(0)
    total = 0
    shown: dict[str, float] = defaultdict(float)
    labels, surprise = [], []
    for row in load_database("mitdb", split="ds2"):
        analysis = analyzer(row, lead=0)
        kinds = _kinds(row)
        size = int(_SECONDS * row["sampling_rate"])
        total += len(kinds)
        shown["`summarize`"] += _shown(kinds, np.array([s.start for s in summarize(analysis, _STRIPS, _SECONDS)]), size)
        shown["evenly spaced"] += _shown(kinds, np.linspace(0, row["length"] - size, _STRIPS), size)
        draws = (rng.choice(row["length"] // size, _STRIPS, replace=False) * size for _ in range(_DRAWS))
        shown["random"] += sum(_shown(kinds, starts, size) for starts in draws) / _DRAWS
        partner = match_events(row["peaks"], analysis.tokens.peaks, BEAT_TOLERANCE * row["sampling_rate"])
        labels.append(row["beat_labels"][partner[partner >= 0]])
        surprise.append(analysis.surprise[partner >= 0])
    yield Table(
        "summaries",
        f"The share of {total} kinds that ten 10-second strips show, in the 22 unseen records of DS2. A kind is one "
        f"record's annotated beat symbol or rhythm, other than normal. Random is the mean of {_DRAWS} draws.",
        [{name: count / total for name, count in shown.items()}],
    )
    truth = np.concatenate(labels)
    scores = np.concatenate(surprise)
    groups = {"S, V and F": (1, 2, 3), "V": (2,), "S": (1,)}
    areas = {
        name: auroc(truth[kept] > 0, scores[kept]) for name, of in groups.items() for kept in [np.isin(truth, (0, *of))]
    }
    method = "AUROC of the surprise of `lm-causal` alone, for ectopic beats against normal ones, pooled over DS2."
    yield Table("surprise", method, [areas])
