"""R peaks beside the peers: on MIT-BIH and in noise, and on fast, wide and faint hearts."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.signal import resample_poly

import ecg_lm
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.errors import require
from ecg_lm.recipes.corpus.sources import CUDB_RECORDS
from ecg_lm.signal.augment import beat_size
from ecg_lm.training.metrics import BEAT_TOLERANCE, count_scores, event_counts, mean_of

from .intervals import pooled_f1
from .tables import Table

Detector = Callable[[np.ndarray, float], np.ndarray]

_SINUS_RECORDS = ("100", "103", "111", "113", "117", "121", "123", "212")  # of DS2
_FAST_BPM = (140, 170, 200, 240, 280)


def ours(x: np.ndarray, rate: float) -> np.ndarray:
    return ecg_lm.detect_r_peaks(x, rate)


def _peer(detect: Callable[[np.ndarray, int], Any]) -> Detector:
    """A lead on which a peer fails counts as one in which it found nothing."""

    def run(x: np.ndarray, rate: float) -> np.ndarray:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return np.asarray(detect(np.nan_to_num(x.astype(float)), round(rate)), np.int64)
        return np.empty(0, np.int64)

    return run


def detectors() -> dict[str, Detector]:
    sleepecg, nk, openecg = (require(name, "peers") for name in ("sleepecg", "neurokit2", "openecg"))
    return {
        "ecg-lm": ours,
        "sleepecg": _peer(sleepecg.detect_heartbeats),
        "NeuroKit2": _peer(lambda x, rate: nk.ecg_peaks(nk.ecg_clean(x, rate), rate)[1]["ECG_R_Peaks"]),
        "openecg": _peer(openecg.detect_qrs),
    }


@cache
def _rows(name: str, split: str = "all") -> list[Row]:
    return list(load_database(name, split=split))


def _f1(counts: list[np.ndarray]) -> str:
    """Pooled with its interval, and in round brackets the mean over patients."""
    each = mean_of([count_scores(*row)["f1"] for row in counts])
    return f"{pooled_f1(counts, np.arange(len(counts)), '.4f')} ({each:.4f})"


def mitdb_counts(detect: Detector, snr: float | None = None, leads: Any = 0, split: str = "ds2") -> list[np.ndarray]:
    """Each record's hits, false alarms and misses, with noise at `snr` dB if given."""
    noise = next(row["array"][:, 0] for row in _rows("nstdb", "test") if row["record"] == "em")
    counts = []
    for row in _rows("mitdb", split):
        x = row["array"][:, leads].astype(float)
        rate = row["sampling_rate"]
        if snr is not None:
            size = beat_size(x, rate) / np.sqrt(8) / 10 ** (snr / 20)
            x = x + np.resize(np.append(noise, noise[::-1]) - noise.mean(), len(x)) * (size / noise.std())
        counts.append(event_counts(row["peaks"], detect(x, rate), BEAT_TOLERANCE * rate))
    return counts


def sped_up(detect: Detector) -> str:
    counts = []
    for row in (row for row in _rows("mitdb", "ds2") if row["record"] in _SINUS_RECORDS):
        length = int(120 * row["sampling_rate"])
        peaks, each = row["peaks"][row["peaks"] < length], []
        for bpm in _FAST_BPM:
            rate = round(np.median(np.diff(peaks)) * bpm / 60)
            each.append(event_counts(peaks, detect(row["array"][:length, 0], rate), 0.05 * rate))
        counts.append(np.sum(each, axis=0))
    return _f1(counts)


def cudb(detect: Detector) -> str:
    counts = []
    for row in (row for row in _rows("cudb") if row["record"] not in CUDB_RECORDS):
        rate = row["sampling_rate"]
        both = (row["peaks"], detect(row["array"][:, 0], rate))
        marked, found = (peaks[rhythm_at(row, peaks) != "VF"] for peaks in both)
        counts.append(event_counts(marked, found, BEAT_TOLERANCE * rate))
    return _f1(counts)


def chapman(detect: Detector) -> str:
    """Against the count that ecg-lm makes over all twelve leads."""
    near = []
    for row in _rows("chapman"):
        rate = row["sampling_rate"]
        count = len(ecg_lm.detect_r_peaks(row["array"], rate))
        near += [abs(len(detect(x, rate)) - count) <= 1 for x in row["array"].T]
    return f"{np.mean(near):.2%}"


def sustained_vt(detect: Detector) -> str:
    """The share of the time in intervals within a fifth of the rhythm's own period, which its autocorrelation gives."""
    row = next(row for row in _rows("vfdb") if row["record"] == "611")
    rate, x = row["sampling_rate"], row["array"][:, 0]
    peaks = detect(x, rate)
    starts = np.arange(0, len(x) - 5 * rate, 5 * rate).astype(int)
    right = []
    for start in starts[(rhythm_at(row, starts) == "VT") & (rhythm_at(row, starts + 5 * rate) == "VT")]:
        slope = np.diff(resample_poly(x[start : start + int(5 * rate)], 1, 5, padtype="line"))
        shortest = int(rate / 25)
        period = 5 * (
            shortest + np.correlate(slope, slope, "full")[len(slope) - 1 + shortest :][: int(rate / 10)].argmax()
        )
        after = np.searchsorted(peaks, np.arange(start, start + 5 * rate))
        intervals = np.diff(peaks, prepend=-np.inf, append=np.inf)[after]
        right.append(np.abs(intervals / period - 1) < 0.2)
    return f"{np.mean(right):.1%}"


def noise_alone(detect: Detector) -> str:
    found = [len(detect(x, row["sampling_rate"])) for row in _rows("nstdb", "test") for x in row["array"].T]
    return f"{sum(found):,}"


def peaks() -> Iterator[Table]:
    def on_mitdb(snr: float | None, split: str = "ds2") -> Callable[[Detector], str]:
        return lambda detect: _f1(mitdb_counts(detect, snr, split=split))

    def both_leads(split: str) -> Callable[[Detector], str]:
        return lambda detect: _f1(mitdb_counts(ours, leads=slice(None), split=split)) if detect is ours else ""

    measures: dict[str, Callable[[Detector], str]] = {
        "MIT-BIH DS2, first lead, F1": on_mitdb(None),
        "Both leads": both_leads("ds2"),
        **{f"First lead with noise at {snr} dB": on_mitdb(snr) for snr in (12, 6, 0)},
        "False beats in 90 minutes of noise alone": noise_alone,
        "Sinus rhythm at 140 to 280 a minute, F1": sped_up,
        "cudb outside VF, F1": cudb,
        "Chapman leads within one beat of all twelve": chapman,
        "VT of vfdb 611 with beats at its own rate": sustained_vt,
        "All of MIT-BIH, half of it trained on, first lead": on_mitdb(None, "all"),
        "The same, both leads": both_leads("all"),
    }
    yield Table(
        "peaks",
        "Except in the last two rows, the detector (11 epochs) saw none of these patients: cudb is the 12 that it did "
        "not learn from. F1 is pooled, with its 95% interval over records and in round brackets their mean, and "
        "within 150 ms; for the fast rhythms, which are two minutes of eight DS2 records at a higher stated sampling "
        "rate, within 50 ms. The noise is the half of nstdb that was not trained on: `em` over the whole record, "
        "where signal power is a beat's peak-to-peak size squared over 8, and all three kinds alone. Chapman's count "
        "over all leads is ecg-lm's own, which favours it.",
        [{"What": what} | {name: score(d) for name, d in detectors().items()} for what, score in measures.items()],
        4,
    )
