"""What in one window of tokens made a model's score, by integrated gradients (Sundararajan et al. 2017).

The path runs from the reference to the recording. A template beat takes the straight line in mV, and its tokens'
values follow it, so the evidence falls on the beat's own points. Every other token takes the straight line between two
embeddings. The model is reached only through `inputs_embeds` and its logits, so it may be of any family and head.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from ...models.base import EcgConfig
from ...models.losses import SINGLE_LABEL
from ...pipelines.base import CLASSIFIER_BATCH_TOKENS, LANGUAGE_BATCH_TOKENS
from ...pipelines.classification import decide, saved_thresholds, squash
from ...tokenization.wave.fields import COMPONENTS, TEMPLATE_LEAD, FieldTable
from ...tokenization.wave.measuring import POINTS, SPANS
from .reference import Lead, TemplateCoder, Word, bin_centres, reference_ids, reference_word, split_words

STEPS = (24, 96)  # along the path; the second is tried where the first leaves too much of the score unexplained
_MOST_UNEXPLAINED = 0.03  # of all the evidence, for and against
_LEAST_SIZE = 1e-4  # mV

# The rhythm's evidence is of three kinds.
TIMING, VARIATION, BETWEEN = "timing", "variation", "between"
_BETWEEN_FIELDS = ("REST", "CYCLE", "STEADY")
# A beat's own tokens of shape, and the points that each describes. They count as the template's unless the beat is
# unlike the earlier ones, as an ectopic beat is.
_SHAPE_SPANS = SPANS | {"SIZE": SPANS["QRS"], "WIDTH": SPANS["QRS"]}
_LEAST_MATCH = np.arctanh(0.8)  # of `QMATCH`


@dataclass
class Evidence:
    """All that lies between the reference's score and the recording's. `along` and `rhythm` add up to that distance.

    Attributes:
        leads: Those that have a template beat.
        beats: `(leads, POINTS)`, the template beats as the tokens hold them.
        reference: `(leads, POINTS)`, the reference's.
        sized: Whether those are in mV. If not, each lead is of size one.
        along: `(leads, POINTS)`, the evidence at each point of the template beats.
        rhythm: For each kind of the rhythm's evidence, that of each token group, `(groups,)`.
    """

    score: float
    reference_score: float
    leads: list[Lead]
    beats: np.ndarray
    reference: np.ndarray
    sized: bool
    along: np.ndarray
    rhythm: dict[str, np.ndarray]


@contextmanager
def gradients() -> Iterator[None]:
    """Whatever the caller's mode. cuDNN has no gradients for a recurrent layer that is not being trained."""
    with torch.inference_mode(False), torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):
        yield


class Scorer:
    """One output of a model: a value as it is, or the log odds of a class.

    Attributes:
        embeddings: `(vocabulary, size)`.
        slopes: `(values, size)`, how the embedding changes with each of a template beat's values. That is exact for
            the encoders, and the best straight line for a model that learned its own table.
    """

    @gradients()
    def __init__(self, model: PreTrainedModel, table: FieldTable, problem_type: str, output: int) -> None:
        self.model, self.table, self.problem_type, self.output = model, table, problem_type, output
        self.coder = TemplateCoder(table)
        every = torch.arange(len(table.names), device=model.device)
        self.embeddings = model.get_input_embeddings()(every).detach().float()
        slopes = []
        for field in self.coder.fields:
            ids = list(table.field_ids[field][:-1])
            centred = self.tensor(bin_centres(table)[ids] - bin_centres(table)[ids].mean())
            slopes.append(centred @ self.embeddings[ids] / centred.square().sum())
        self.slopes = torch.stack(slopes)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.model.device)

    def logits(self, ids: np.ndarray, vectors: Tensor, covariates: Tensor | None) -> Tensor:
        """From `(batch, tokens, size)`. Our own families also need the `ids`, which say where words begin."""
        layout = torch.tensor(ids, device=self.model.device).expand(len(vectors), -1)
        given: dict[str, Any] = {"input_ids": layout} if isinstance(self.model.config, EcgConfig) else {}
        if covariates is not None:
            given["covariates"] = covariates
        vectors = vectors.to(self.model.dtype)
        return self.model(inputs_embeds=vectors, attention_mask=torch.ones_like(layout), **given).logits.float()

    def scores(self, logits: Tensor) -> Tensor:
        """From `(batch, outputs)` to `(batch,)`."""
        own = logits[:, self.output]
        if self.problem_type != SINGLE_LABEL:
            return own
        others = torch.cat([logits[:, : self.output], logits[:, self.output + 1 :]], 1)
        return own - others.logsumexp(1)

    def says_so(self, logits: Tensor) -> np.ndarray:
        """`(batch,)`: whether the class is the model's answer, at its thresholds."""
        probabilities = squash(logits.detach().cpu().numpy(), self.problem_type)
        return decide(probabilities, saved_thresholds(self.model.config), self.problem_type)[:, self.output]


class Window:
    """One window's ids, with their special tokens, and the path to them from the reference."""

    def __init__(self, scorer: Scorer, ids: np.ndarray, covariates: Tensor | None = None) -> None:
        self.scorer, self.ids, self.covariates = scorer, ids, covariates
        self.table, self.coder = scorer.table, scorer.coder
        self.words = split_words(self.table, ids)
        self.reference_ids = reference_ids(self.table, ids)
        templates = [word for word in self.words if word.kind == TEMPLATE_LEAD]
        self.leads: list[Lead] = sorted({word.lead for word in templates if word.lead})
        # A long window holds several template beats, so a lead may have several words.
        self.lead_of_word = np.array([self.leads.index(word.lead) for word in templates if word.lead], int)
        positions = [word.positions[self.coder.places] for word in templates]
        self.value_positions = np.array(positions, int).reshape(-1, len(self.coder.places))  # (words, values)
        self.sized = bool(np.isfinite(bin_centres(self.table)[ids[self.value_positions[:, 0]]]).all())

    def lead_beats(self, ids: np.ndarray) -> np.ndarray:
        """`(leads, POINTS)`: the mean of each lead's template beats, in these ids or in changed ones."""
        return self.by_lead(self.coder.beats(ids[self.value_positions])) / np.bincount(self.lead_of_word)[:, None]

    def by_lead(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each template word to their sum for each lead."""
        sums = np.zeros((len(self.leads), rows.shape[1]))
        np.add.at(sums, self.lead_of_word, rows)
        return sums

    def _reference_vectors(self) -> Tensor:
        """`(tokens, size)`. Models add up a word's embeddings, so a beatless word's tokens share those of a beat."""
        vectors = self.scorer.embeddings[self.reference_ids]
        for word in self.words:
            if word.kind.startswith("beatless"):
                beat = self.scorer.embeddings[reference_word(self.table, word)]
                vectors[word.positions] = beat.sum(0) / len(word.positions)
        return vectors

    def template_vectors(self, beats: Tensor) -> Tensor:
        """From `(batch, words, POINTS)` to the part of `(batch, tokens, size)` that follows from the template beats."""
        mean, axes, spread = map(self.scorer.tensor, (self.coder.mean, self.coder.axes, self.coder.spread))
        sizes = (beats.amax(2, keepdim=True) - beats.amin(2, keepdim=True)).clamp(min=_LEAST_SIZE)
        values = torch.cat([sizes.log() * self.sized, (beats / sizes - mean) @ axes.T / spread], 2)
        vectors = beats.new_zeros(len(beats), len(self.ids), self.scorer.slopes.shape[1])
        vectors[:, self.value_positions] = values[..., None] * self.scorer.slopes
        return vectors

    @gradients()
    def evidence(self, steps: tuple[int, ...] = STEPS) -> Evidence:
        from captum.attr import IntegratedGradients  # it imports pyplot

        scorer, both = self.scorer, (self.reference_ids, self.ids)
        beats = scorer.tensor(np.stack([self.coder.beats(ids[self.value_positions]) for ids in both]))
        vectors = torch.stack([self._reference_vectors(), scorer.embeddings[self.ids]])
        start, end = vectors - self.template_vectors(beats)

        def score_at(beats: Tensor, progress: Tensor) -> Tensor:
            """`progress`, `(batch, tokens)`, takes what the beats leave of each embedding from `start` to `end`."""
            mixed = self.template_vectors(beats) + torch.lerp(start, end, progress[..., None])
            return scorer.scores(scorer.logits(self.ids, mixed, self.covariates))

        with torch.no_grad():
            reference_score, score = scorer.scores(scorer.logits(self.ids, vectors, self.covariates)).tolist()
        arrived = scorer.tensor(np.ones((1, len(self.ids))))
        room = CLASSIFIER_BATCH_TOKENS if isinstance(scorer.model.config, EcgConfig) else LANGUAGE_BATCH_TOKENS
        for count in steps:
            found = IntegratedGradients(score_at).attribute(
                (beats[1:], arrived),
                (beats[:1], 0 * arrived),
                n_steps=count,
                method="riemann_middle",
                internal_batch_size=max(1, room // len(self.ids)),
            )
            of_points, of_tokens = (each[0].detach().cpu().double().numpy() for each in found)
            unexplained = score - reference_score - of_points.sum() - of_tokens.sum()
            weight = np.abs(of_points.sum(axis=1)).sum() + np.abs(of_tokens).sum()
            if abs(unexplained) <= _MOST_UNEXPLAINED * weight:
                break
        # What the steps miss of the integral is shared out in proportion, so that the sum is exact.
        share = unexplained / max(np.abs(of_points).sum() + np.abs(of_tokens).sum(), np.finfo(float).eps)
        own, reference = self.lead_beats(self.ids), self.lead_beats(self.reference_ids)
        along, rhythm = self._placed(of_tokens + share * np.abs(of_tokens), own - reference)
        along += self.by_lead(of_points + share * np.abs(of_points))
        return Evidence(score, reference_score, self.leads, own, reference, self.sized, along, rhythm)

    def _shape_spans(self, word: Word) -> dict[str, slice]:
        """The fields of a word that describe the template beat's shape, and the points that each is about."""
        if word.lead not in self.leads:
            return {}
        if word.kind == TEMPLATE_LEAD:
            waves = [wave for wave, count in COMPONENTS.items() for _ in range(count)]
            return {"SIZE": SPANS["QRS"]} | dict(zip(self.table.components, map(SPANS.__getitem__, waves), strict=True))
        if word.kind != "beat_lead":
            return {}
        match = self.ids[word.positions[self.table.words[word.kind].index("QMATCH")]]
        return {} if bin_centres(self.table)[match] < _LEAST_MATCH else _SHAPE_SPANS

    def _placed(self, of_tokens: np.ndarray, difference: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Tokens' evidence as `along` and `rhythm`. Within its wave, it lies where the beat differs most."""
        along, weights = np.zeros((len(self.leads), POINTS)), difference**2 + _LEAST_SIZE**2
        groups = int((self.ids < self.table.opening_ids).sum())
        rhythm = {kind: np.zeros(groups) for kind in (TIMING, VARIATION, BETWEEN)}
        for word in self.words:
            spans = self._shape_spans(word)
            for field, value in zip(self.table.words[word.kind], of_tokens[word.positions], strict=True):
                if word.lead and field in spans:
                    at = self.leads.index(word.lead), spans[field]
                    along[at] += value * weights[at] / weights[at].sum()
                elif field in _BETWEEN_FIELDS:
                    rhythm[BETWEEN][word.group] += value
                else:
                    rhythm[VARIATION if word.kind == "beat_lead" else TIMING][word.group] += value
        return along, rhythm
