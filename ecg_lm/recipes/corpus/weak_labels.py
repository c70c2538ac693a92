"""Beats labelled by rule from PTB-XL's statements about whole records: thousands of patients, and real AF.

The rule sees all twelve leads, while the model is shown one at a time.
"""

from collections.abc import Iterator

import numpy as np

from ...data.database import Row
from ...data.holter import BeatClass
from ...signal.augment import add_noise
from ...signal.conditioning import WORKING_RATE, condition
from ...signal.peaks import detect_r_peaks
from ...signal.segments import IGNORED
from .sources import Lead, ptbxl_sample

_COUNTS = {
    "AFIB": 1200,
    "AFLT": 60,
    "PACE": 230,
    "CLBBB": 300,
    "CRBBB": 300,
    "SARRH": 400,
    "SR": 1200,
    "PVC": 900,
    "PAC": 320,
}
_UNCLEAR = {"PRC(BeatClass.S)", "SVARR", "SVTAC", "PSVT"}
_REACH = 12  # samples on each side of a peak


def _likeness(leads: np.ndarray, peaks: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Each complex's correlation with the median of the `template` ones, over all leads and a few shifts."""
    padded = np.pad(leads, ((0, 0), (2 * _REACH, 2 * _REACH)), "edge")
    at = peaks[:, None, None] + np.arange(-5, 6)[:, None] + np.arange(_REACH, 3 * _REACH)
    complexes = np.moveaxis(padded[:, at], 0, 2)
    complexes = (complexes - complexes.mean(axis=-1, keepdims=True)).reshape(*at.shape[:2], -1)
    template = np.median(complexes[template, 5], axis=0)
    return (complexes @ template / (np.linalg.norm(complexes, axis=-1) * np.linalg.norm(template) + 1e-9)).max(axis=1)


def label_beats(leads: np.ndarray, peaks: np.ndarray, codes: set[str]) -> np.ndarray:
    """Each beat's class, or `IGNORED`, from `(leads, samples)` and the record's statements."""
    rr = np.diff(peaks, prepend=np.nan)
    slow = np.nanquantile(rr, 0.6)
    likeness = _likeness(leads, peaks, rr >= np.nanmedian(rr))
    labels = np.where(likeness > 0.9, BeatClass.Q if "PACE" in codes else BeatClass.N, IGNORED)
    if "PAC" in codes and "AFIB" not in codes:
        early = (rr < 0.8 * slow) & (np.roll(rr, -1) > 1.15 * rr)
        labels = np.where(rr > 0.9 * slow, labels, np.where(early & (labels == BeatClass.N), BeatClass.S, IGNORED))
    elif "PVC" in codes and "AFIB" not in codes:
        labels[rr < 0.8 * slow] = IGNORED
    if "PVC" in codes and not codes & {"PAC", "PACE"}:
        labels[(likeness < 0.75) & (rr < 0.92 * slow)] = BeatClass.V
    return labels


def _leads(row: Row, noises: list[np.ndarray], rng: np.random.Generator) -> Iterator[Lead]:
    codes, rate = set(row["statements"]), row["sampling_rate"]
    if codes & _UNCLEAR or (codes & {"BIGU", "TRIGU"} and not codes & {"PVC", "PAC"}):
        return
    leads = np.stack([condition(x, rate, WORKING_RATE, lowpass=None).signal for x in row["array"].T])
    peaks = max((detect_r_peaks(leads[i], WORKING_RATE, "legacy") for i in (1, 7, 10)), key=len)
    if len(peaks) > 4:
        labels = label_beats(leads, peaks, codes)
        for i in (
            1,
            *rng.choice(
                [0, 1, 2, 5, 6, 7, 8, 9, 10],
                5 if np.isin(labels, (BeatClass.S, BeatClass.V)).any() else 2,
                replace=False,
            ),
        ):
            yield Lead(add_noise(leads[i], noises, WORKING_RATE, rng.uniform(14, 50), rng), peaks, labels, True)


def weak_leads(data_dir: str | None, noises: list[np.ndarray], seed: int) -> Iterator[Lead]:
    """Single leads of PTB-XL's training folds. A beat that the rule is unsure of is `IGNORED`."""
    rng = np.random.default_rng(seed)
    for row in ptbxl_sample(data_dir, _COUNTS):
        yield from _leads(row, noises, rng)
