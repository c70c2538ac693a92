"""What the times of beats allow a beat classifier to say."""

from collections.abc import Sequence

import numpy as np

from ..signal.beat_cleaning import BeatFlags, flag_beats
from ..signal.drift import drifting_tachycardia
from ..signal.timing import rr_intervals
from ..tokenization.encoding import Tokens

BEAT_CLASSES = ("N", "S", "V", "F", "Q")
NEED_A_SIGNAL = ("V", "F")
_EARLY = 0.92  # of the interval before: an S beat in sinus rhythm comes at least this soon


def relabelled(probabilities: np.ndarray, labels: Sequence[str], beats: np.ndarray, old: str, new: str) -> np.ndarray:
    """`(beats, labels)` in which the chosen `beats` have given the probability of one label to another."""
    if old not in labels or new not in labels or not beats.any():
        return probabilities
    moved = probabilities.copy()
    moved[beats, labels.index(new)] += moved[beats, labels.index(old)]
    moved[beats, labels.index(old)] = 0
    return moved


def without_sinus_tachycardia(probabilities: np.ndarray, labels: Sequence[str], seconds: np.ndarray) -> np.ndarray:
    """Beats that keep time with a fast rhythm whose rate drifts are not supraventricular ectopics."""
    if tuple(labels) != BEAT_CLASSES or not (probabilities.argmax(axis=1) == labels.index("S")).any():
        return probabilities
    rr = np.diff(seconds, prepend=np.nan)
    on_time = ~(rr < _EARLY * np.roll(rr, 1))
    return relabelled(probabilities, labels, drifting_tachycardia(seconds) & on_time, "S", "N")


def token_flags(tokens: Tokens) -> BeatFlags:
    return flag_beats(rr_intervals(tokens.peaks.astype(float), tokens.unreadable))


def timed_probabilities(flags: BeatFlags, doubted: np.ndarray) -> np.ndarray:
    """`(beats, BEAT_CLASSES)` from times alone: S is an early beat of any origin, and Q one that is probably no beat.

    `doubted` holds the model's probabilities for the beats that are `perhaps_early`.
    """
    ectopic = flags.early.astype(np.float32)
    ectopic[flags.perhaps_early] = doubted[:, [BEAT_CLASSES.index(label) for label in ("S", *NEED_A_SIGNAL)]].sum(
        axis=1
    )
    probabilities = np.zeros((len(ectopic), len(BEAT_CLASSES)), np.float32)
    probabilities[:, BEAT_CLASSES.index("N")] = 1 - ectopic
    probabilities[:, BEAT_CLASSES.index("S")] = ectopic
    probabilities[flags.extra] = np.array(BEAT_CLASSES) == "Q"
    return probabilities
