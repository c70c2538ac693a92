"""Beat times alone: AF on VitalDB, HRV with missed and extra beats, and the time that a week takes."""

import time
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.ensemble import HistGradientBoostingClassifier

from ecg_lm.analysis.events import Events
from ecg_lm.analysis.hrv import hrv_figures
from ecg_lm.applications import Analyzer
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.data.monitored import VITALDB_NOISE
from ecg_lm.io.recording import BeatTimes
from ecg_lm.signal.rhythm import flag_beats
from ecg_lm.signal.spans import inside
from ecg_lm.training.metrics import count_scores, mean_of

from .intervals import f1_counts, pooled_f1, pooled_share
from .tables import Table

_AF = "AFIB/AFL"
_RHYTHMS = {
    "N": "Sinus rhythm",
    "SR-mPAC-BT": "Sinus rhythm with frequent atrial beats",
    "SR-mPVC-BT": "Sinus rhythm with frequent ventricular beats",
    "MAT": "Multifocal atrial rhythm",
    "SND": "Sinus node dysfunction",
    "AVB": "AV block",
    "SVTA": "SVT",
    "VT": "VT",
}
_REACHES = (4, 12, 32)  # beats on either side, for the baseline
_TRAINING_STEP = 4
_FAULTY_SHARE, _HRV_SECONDS, _HRV_DRAWS = 0.02, 600, 3
_DAY = 86_400


def _times(row: Row) -> BeatTimes:
    return BeatTimes(row["peaks"], row["sampling_rate"], row["length"])


def _interval_features(row: Row) -> np.ndarray:
    """`(beats, features)`: quantiles of the intervals near each beat, and of their changes over 1, 2 and 3 beats."""
    rr = np.log(np.diff(row["peaks"], prepend=2 * row["peaks"][0] - row["peaks"][1]) / row["sampling_rate"])
    series = [rr, *(np.abs(rr - np.roll(rr, lag)) for lag in (1, 2, 3))]
    windows = (sliding_window_view(np.pad(x, n, "reflect"), 2 * n + 1) for x in series for n in _REACHES)
    return np.hstack(
        [np.sort(w, axis=1)[:, np.rint(np.array([0.1, 0.3, 0.5, 0.9]) * (w.shape[1] - 1)).astype(int)] for w in windows]
    )


def _boosted_trees(rows: list[Row]) -> Callable[[Row], np.ndarray]:
    x = np.vstack([_interval_features(row) for row in rows])[::_TRAINING_STEP]
    rhythms = np.concatenate([rhythm_at(row, row["peaks"]) for row in rows])[::_TRAINING_STEP]
    known = ~np.isin(rhythms, ("", VITALDB_NOISE))
    model = HistGradientBoostingClassifier(random_state=0).fit(x[known], rhythms[known] == _AF)
    return lambda row: model.predict(_interval_features(row))


def timed_af() -> Iterator[Table]:
    source, analyzer = load_database("vitaldb"), Analyzer()
    rows = [row for row in source["test"] if len(row["peaks"]) > 1]
    finders = {
        "`episodes`": lambda row: inside(analyzer(_times(row)).episodes, row["peaks"]),
        "Boosted trees": _boosted_trees(
            [row for split in ("train", "validation") for row in source[split] if len(row["peaks"]) > 1]
        ),
    }
    rhythms, patients = [rhythm_at(row, row["peaks"]) for row in rows], np.array([row["patient"] for row in rows])
    lines: dict[str, dict[str, str | int]] = {}
    for name, find in finders.items():
        pairs = [(own, find(row)) for own, row in zip(rhythms, rows, strict=True)]
        counts = [f1_counts(own == _AF, said)[~np.isin(own, ("", VITALDB_NOISE))].sum(axis=0) for own, said in pairs]
        each = [count_scores(*count)["f1"] for count in counts if count[0] + count[2]]
        lines.setdefault("AF or flutter, F1", {"Patients": len(each)})[name] = pooled_f1(counts, patients)
        lines.setdefault("Its mean over patients", {"Patients": len(each)})[name] = f"{mean_of(each):.3f}"
        for rhythm, title in _RHYTHMS.items():
            called, beats = np.transpose([(said[own == rhythm].sum(), (own == rhythm).sum()) for own, said in pairs])
            if (having := beats > 0).any():
                line = lines.setdefault(f"Called AF: {title}", {"Patients": int(having.sum())})
                line[name] = pooled_share(called[having], beats[having], patients[having])
    method = (
        f"By beat, through `Analyzer`, on the {len(rows)} patients of VitalDB's test split, without the stretches that "
        "it marks as noise. The trees read quantiles of the intervals of up to 65 beats, and learned from its other "
        "patients. Intervals are over patients."
    )
    yield Table("timed-af", method, [{"What": what} | line for what, line in lines.items()])


def _hrv(peaks: np.ndarray, rate: float) -> np.ndarray:
    """SDNN and RMSSD as `analyze` gives them where its models find nothing."""
    flags = flag_beats(np.diff(peaks, prepend=np.nan))
    labels = np.select([flags.extra, flags.early], ["Q", "S"], "N")
    figures = hrv_figures(Events(peaks[-1] + 1, rate, peaks, labels, timing_only=True))
    return np.array([figures["sdnn_ms"], figures["rmssd_ms"]])


def _plain_hrv(peaks: np.ndarray, rate: float) -> np.ndarray:
    rr = np.diff(peaks) * 1000 / rate
    return np.array([rr.std(ddof=1), np.sqrt(np.mean(np.diff(rr) ** 2))])


def _clean_stretches() -> Iterator[tuple[np.ndarray, float]]:
    """The first ten minutes of each record in which every beat is annotated as normal, in sinus rhythm."""
    for name, split in (("mitdb", "ds2"), ("svdb", "all")):
        for row in load_database(name, split=split).remove_columns("array"):
            peaks, rate = row["peaks"], row["sampling_rate"]
            odd = (row["beat_labels"] > 0) | ~np.isin(rhythm_at(row, peaks), ("", "N"))
            edges = np.array([-1, *np.flatnonzero(odd), len(peaks)])
            stretches = (peaks[a + 2 : max(0, b - 1)] for a, b in pairwise(edges))
            long = next((own for own in stretches if len(own) and np.ptp(own) > _HRV_SECONDS * rate), None)
            if long is not None:
                yield long[long < long[0] + _HRV_SECONDS * rate], rate


def timed_hrv() -> Iterator[Table]:
    stretches, rng, lines = list(_clean_stretches()), np.random.default_rng(0), []
    for name, missed, extra in (("None", 0, 0), ("2% missed", 1, 0), ("2% added", 0, 1), ("1% of each", 0.5, 0.5)):
        errors: dict[str, list[np.ndarray]] = {"": [], ", uncleaned": []}
        for peaks, rate in stretches * _HRV_DRAWS:
            count = _FAULTY_SHARE * len(peaks)
            kept = np.delete(peaks, rng.choice(len(peaks), round(missed * count), replace=False))
            faulty = np.union1d(kept, rng.integers(peaks[0], peaks[-1], round(extra * count)))
            for found, measure in zip(errors.values(), (_hrv, _plain_hrv), strict=True):
                found.append(100 * np.abs(measure(faulty, rate) / _plain_hrv(peaks, rate) - 1))
        line = {"Faults": name, "Both within 5%": f"{np.mean(np.max(errors[''], axis=1) < 5):.0%}"}
        for suffix, found in errors.items():
            for figure, column in zip(("SDNN", "RMSSD"), np.transpose(found), strict=True):
                line[figure + suffix] = f"{np.median(column):.1f} ({column.max():.1f})"
        lines.append(line)
    method = (
        "Differences in percent from the plain figures of the true beats: the median, and in brackets the largest. Ten "
        f"minutes of normal beats from each of {len(stretches)} records of DS2 and svdb, spoiled at random "
        f"{_HRV_DRAWS} times. Only the rules are at work, and no model."
    )
    yield Table("timed-hrv", method, lines)


def timed_week() -> Iterator[Table]:
    """Run it on a quiet machine."""
    days = load_database("ltafdb", split="test", signals=False).select(range(8))
    rate = days[0]["sampling_rate"]
    peaks = np.cumsum(np.concatenate([np.diff(np.unique(row["peaks"])) for row in days]))
    analyzer, lines = Analyzer(), []
    analyzer(BeatTimes(peaks[:1000], rate)).summary()
    for count in (1, 7):
        times, started = BeatTimes(peaks[peaks < count * _DAY * rate], rate), time.perf_counter()
        analyzer(times).summary()
        lines.append({"Days": count, "Beats": len(times.peaks), "Seconds": time.perf_counter() - started})
    yield Table("timed-week", "Days of the Long-Term AF Database, joined, from beat times to `summary()`.", lines, 1)
