"""The `ecg-beat-classification` pipeline, and what the times of beats allow it to say."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import BeatTimes, Source
from ..signal.drift import drifting_tachycardia
from ..signal.peaks import slowed_rate
from ..signal.rhythm import BeatFlags, flag_beats, rr_intervals
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .base import Case, EcgPipeline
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

    def probabilities(self, tokens: Tokens, logits: torch.Tensor, source: Source, max_bpm: float | None) -> np.ndarray:
        """`(beats, labels)`. In a signal, sinus tachycardia is told from a run of S beats."""
        if not isinstance(source, BeatTimes):
            seconds = tokens.peaks / slowed_rate(source.sampling_rate, max_bpm)
            return without_sinus_tachycardia(logits.softmax(-1).numpy(), self.labels, seconds)
        if tuple(self.labels) == BEAT_CLASSES:
            flags = token_flags(tokens)
            return timed_probabilities(flags, logits.softmax(-1).numpy()[flags.perhaps_early])
        unknowable = torch.tensor([label in NEED_A_SIGNAL for label in self.labels])
        return logits.masked_fill(unknowable, -np.inf).softmax(-1).numpy()

    def postprocess(self, model_outputs: Case, **unused: Any) -> list[dict[str, Any]]:
        tokens, source, max_bpm = (model_outputs[name] for name in ("tokens", "recording", "max_bpm"))
        warn_if_implausible(tokens, source, max_bpm)
        scores = self.probabilities(tokens, model_outputs["logits"], source, max_bpm)
        columns = (tokens.peaks.tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
