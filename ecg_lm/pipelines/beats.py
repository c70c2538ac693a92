"""The `ecg-beat-classification` pipeline, and what the times of beats allow it to say."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import softmax
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import BeatTimes, Source
from ..signal.pacing import Paced, pacing_of
from ..signal.rhythm import BeatFlags, flag_beats, rr_intervals
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .base import Case, EcgPipeline
from .inputs import warn_if_implausible, warn_of

BEAT_CLASSES = ("N", "S", "V", "F", "Q")
NEED_A_SIGNAL = ("V", "F")


def relabelled(probabilities: np.ndarray, labels: Sequence[str], beats: np.ndarray, old: str, new: str) -> np.ndarray:
    """`(beats, labels)` in which the chosen `beats` have given the probability of the `old` classes to the `new`."""
    if new not in labels or not beats.any():
        return probabilities
    moved = probabilities.copy()
    for column in (labels.index(label) for label in old if label in labels):
        moved[beats, labels.index(new)] += moved[beats, column]
        moved[beats, column] = 0
    return moved


def timed_probabilities(flags: BeatFlags, doubted: np.ndarray) -> np.ndarray:
    """`(beats, BEAT_CLASSES)` from times alone: S is an early beat of any origin, and Q one that is probably no beat.

    `doubted` holds the model's probabilities for the beats that are `perhaps_early`.
    """
    ectopic = flags.early.astype(np.float32)
    columns = [BEAT_CLASSES.index(label) for label in ("S", *NEED_A_SIGNAL)]
    ectopic[flags.perhaps_early] = doubted[:, columns].sum(axis=1)
    probabilities = np.zeros((len(ectopic), len(BEAT_CLASSES)), np.float32)
    probabilities[:, BEAT_CLASSES.index("N")] = 1 - ectopic
    probabilities[:, BEAT_CLASSES.index("S")] = ectopic
    probabilities[flags.extra] = np.array(BEAT_CLASSES) == "Q"
    return probabilities


class EcgBeatClassificationPipeline(EcgPipeline):
    """Labels every beat of a recording of any length: `[{"sample", "label", "score"}, ...]`."""

    fills_printouts = False
    checks_cables = "from tokens"

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Labelling beats needs a wave tokenizer. Use `beats-v2`, or a model fine-tuned on beats.")

    def probabilities(self, tokens: Tokens, logits: np.ndarray, source: Source) -> np.ndarray:
        """`(beats, labels)`. A complex that a pacing spike began is Q."""
        scores = softmax(logits, axis=1)
        if isinstance(source, Paced):
            return relabelled(scores, self.labels, pacing_of(source, tokens.peaks).ventricular, "NSVF", "Q")
        if not isinstance(source, BeatTimes):
            return scores
        if tuple(self.labels) == BEAT_CLASSES:
            flags = flag_beats(rr_intervals(tokens.peaks.astype(float), tokens.unreadable))
            return timed_probabilities(flags, scores[flags.perhaps_early])
        return softmax(np.where(np.isin(self.labels, NEED_A_SIGNAL), -np.inf, logits), axis=1)

    def postprocess(self, model_outputs: Case, **unused: Any) -> list[dict[str, Any]]:
        tokens, source, max_bpm = (model_outputs[name] for name in ("tokens", "recording", "max_bpm"))
        warn_of(model_outputs["notes"])
        warn_if_implausible(tokens, source, max_bpm)
        scores = self.probabilities(tokens, model_outputs["logits"], source)
        columns = (tokens.peaks.tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
