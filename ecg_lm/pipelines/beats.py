"""The `ecg-beat-classification` pipeline, and what the times of beats allow it to say."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import BeatTimes
from ..signal.drift import drifting_tachycardia
from ..signal.peaks import slowed_rate
from ..signal.rhythm import BeatFlags, flag_beats, rr_intervals
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, token_logits
from .inputs import warn_if_implausible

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

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Labelling beats needs a wave tokenizer. Use `beats-v2`, or a model fine-tuned on beats.")

    def probabilities(
        self, tokens: Tokens, sampling_rate: float | None = None, timing_only: bool = False
    ) -> np.ndarray:
        """`(beats, labels)`. With the `sampling_rate`, sinus tachycardia is told from a run of S beats."""
        firsts = tokens.beat_starts()
        if timing_only and tuple(self.labels) == BEAT_CLASSES:
            flags = token_flags(tokens)
            doubted = token_logits(self.model, tokens, firsts[flags.perhaps_early])
            return timed_probabilities(flags, doubted.softmax(-1).numpy())
        logits = token_logits(self.model, tokens, firsts)
        if timing_only:
            logits[:, [label in NEED_A_SIGNAL for label in self.labels]] = -np.inf
        probabilities = logits.softmax(-1).numpy()
        if sampling_rate is None:
            return probabilities
        return without_sinus_tachycardia(probabilities, self.labels, tokens.peaks / sampling_rate)

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        source, max_bpm = input_tensors["recording"], input_tensors["max_bpm"]
        tokens = self.encode(input_tensors)
        warn_if_implausible(tokens, source, max_bpm)
        pace = slowed_rate(source.sampling_rate, max_bpm)
        return {"peaks": tokens.peaks, "probabilities": self.probabilities(tokens, pace, isinstance(source, BeatTimes))}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        scores = model_outputs["probabilities"]
        columns = (model_outputs["peaks"].tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
