"""R-peak accuracy on MIT-BIH, clean and in electrode-motion noise."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sleepecg
from safetensors.numpy import load_file

import ecg_lm
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.recipes import peaks as recipe
from ecg_lm.signal.augment import beat_size
from ecg_lm.signal.candidates import RATE
from ecg_lm.signal.conditioning import condition
from ecg_lm.signal.detector import WEIGHTS_FILE
from ecg_lm.signal.peaks import locate_peaks, to_samples
from ecg_lm.training.metrics import BEAT_TOLERANCE, count_scores, event_counts

from .common import cached
from .tables import Table

Detector = Callable[[np.ndarray, Row], np.ndarray]


def unseen_detector() -> Detector:
    """The shipped weights for DS2; for the other records, a twin whose only MIT-BIH records were DS2."""
    twin = load_file(f"{cached('peaks-twin', partial(recipe.train, mitdb=('ds2',)))}/{WEIGHTS_FILE.name}")

    def detect(x: np.ndarray, row: Row) -> np.ndarray:
        rate = row["sampling_rate"]
        if row["split"] == "ds2":
            return ecg_lm.detect_r_peaks(x, rate)
        return to_samples(locate_peaks(condition(x, rate, RATE), "learned", twin), RATE, rate, len(x))

    return detect


def peak_counts(detect: Detector, snr: float | None = None) -> np.ndarray:
    """Hits, false alarms and misses on each record's first lead, with noise at `snr` dB if given."""
    noise = next(row["array"][:, 0] for row in load_database("nstdb", split="test") if row["record"] == "em")
    counts = np.zeros(3, int)
    for row in load_database("mitdb", split="all"):
        x = row["array"][:, 0].astype(float)
        if snr is not None:
            size = beat_size(x, row["sampling_rate"]) / np.sqrt(8) / 10 ** (snr / 20)
            x = x + np.resize(np.append(noise, noise[::-1]) - noise.mean(), len(x)) * (size / noise.std())
        counts += event_counts(row["peaks"], detect(x, row), BEAT_TOLERANCE * row["sampling_rate"])
    return counts


def peaks() -> Iterator[Table]:
    ours, rows = unseen_detector(), []
    for snr in (None, 12, 6, 0):
        mine = peak_counts(ours, snr)
        theirs = peak_counts(lambda x, row: sleepecg.detect_heartbeats(x, row["sampling_rate"]), snr)
        row = {
            "Noise": "none" if snr is None else f"{snr} dB",
            "F1": count_scores(*mine)["f1"],
            "Errors": int(mine[1:].sum()),
        }
        rows.append(row | {"sleepecg F1": count_scores(*theirs)["f1"], "sleepecg errors": int(theirs[1:].sum())})
    yield Table(
        "peaks",
        "All 48 MIT-BIH records, first lead, within 150 ms, nothing excluded. The shipped detector scores DS2, and a "
        "twin whose only MIT-BIH training records were DS2 scores the rest. The noise is the half of nstdb's `em` that "
        "neither was trained on, over the whole record; signal power is a beat's peak-to-peak size squared over 8.",
        rows,
        4,
    )
