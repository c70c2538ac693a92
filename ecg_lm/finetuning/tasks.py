"""What sets the tasks apart."""

from typing import NamedTuple

from . import baseline

DEFAULT_START = "base-v2"


class Task(NamedTuple):
    """One kind of label.

    Attributes:
        start: The checkpoint, or for windows the vocabulary, that it starts from.
        main_score: The one by which it is compared with its baseline.
        baseline: What that is.
        per_token: It labels parts of a recording, and not the whole.
        calibrated: Its scores are made probabilities, and its classes get thresholds.
    """

    start: str
    main_score: str
    baseline: str
    per_token: bool = False
    calibrated: bool = False


TASKS = {
    "recordings": Task(DEFAULT_START, "macro_auroc", baseline.NAME, calibrated=True),
    "regression": Task(DEFAULT_START, "mae", baseline.NAME),
    "beats": Task("beats-v2", "macro_f1", baseline.INTERVALS_NAME, per_token=True),
    "episodes": Task("episodes", "macro_f1", baseline.INTERVALS_NAME, per_token=True, calibrated=True),
    "waves": Task("waves", "macro_f1", "`waves` as it is shipped", per_token=True),
    "windows": Task("wave-v2", "macro_auroc", baseline.SPECTRA_NAME, per_token=True, calibrated=True),
    "text": Task("text", "mean_reciprocal_rank", "the start as it is"),
}
