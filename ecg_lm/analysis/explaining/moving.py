"""What a model looks for: a window's template beats, moved until its answer changes.

A class changes at the model's threshold, and a value when it reaches the reference's. Every try is made of real tokens.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.special import logit

from ...models.losses import REGRESSION
from ...pipelines.classification import saved_thresholds
from ...signal.conditioning import WORKING_RATE
from ...tokenization.wave.measuring import BEFORE, POINTS
from .attribution import Evidence, Window, gradients

_CLEAR_ODDS = 1.0  # a class is moved on to these log odds beyond its threshold, so that the change can be seen
_LEAST_CHANGE = 0.02  # of a lead's size; a lead that moves less keeps its tokens

_BLENDS = np.geomspace(0.25, 32, 15)  # how far the strongest evidence goes to the reference; none goes past it
_BLEND_WIDTH = 0.04 * WORKING_RATE  # points over which the evidence is smoothed, so that whole waves move

_MOST_STRIDES = 10
_STRIDE = (0.15, 0.5)  # the least and the most, in SD of the point that moves most
# How alike two points of a beat move. A change is about 2 points wide in the complex, and 6 elsewhere.
_PACE = np.cumsum(np.where(np.abs(np.arange(POINTS) - BEFORE) < 0.06 * WORKING_RATE, 1 / 2, 1 / 6))
_LIKENESS = np.exp(-((_PACE[:, None] - _PACE) ** 2) / 2)


@gradients()
def moved_ids(window: Window, found: Evidence) -> np.ndarray | None:
    """The window's ids with another answer, or None if none were found.

    Where the reference has the other answer, the waves with the most evidence go towards the reference's, which keeps
    the beat like a real one. Otherwise the beat follows the gradient.
    """
    if not window.leads:
        return None
    scorer = window.scorer
    is_value = scorer.problem_type == REGRESSION
    goal = found.reference_score if is_value else logit(saved_thresholds(scorer.model.config)[scorer.output])

    @torch.no_grad()
    def answer(ids: np.ndarray) -> tuple[bool, float]:
        logits = scorer.logits(ids, scorer.embeddings[ids][None], window.covariates)
        score = scorer.scores(logits).item()
        return (score > goal if is_value else bool(scorer.says_so(logits)[0])), score

    before, _ = answer(window.ids)
    way = -1 if before else 1
    clear = goal if is_value else goal + way * _CLEAR_ODDS
    searches = [_along_gradient(window, way, clear)]
    if is_value or answer(window.reference_ids)[0] != before:
        searches.insert(0, _towards_reference(window, found, way))
    for tries in searches:
        changed = None
        for ids in tries:
            after, score = answer(ids)
            if after != before:
                changed = ids
                if way * (score - clear) >= 0:
                    break
        if changed is not None:
            return changed
    return None


def _with_beats(window: Window, beats: np.ndarray) -> np.ndarray:
    """The window's ids with other template beats, `(words, POINTS)`."""
    ids, own = window.ids.copy(), window.coder.beats(window.ids[window.value_positions])
    moved = np.abs(beats - own).max(axis=1) > _LEAST_CHANGE * np.ptp(own, axis=1)
    ids[window.value_positions[moved]] = window.coder.ids(beats, window.sized)[moved]
    return ids


def _towards_reference(window: Window, found: Evidence, way: int) -> Iterator[np.ndarray]:
    """`way` is 1 to raise the score and -1 to lower it."""
    own, reference = (window.coder.beats(ids[window.value_positions]) for ids in (window.ids, window.reference_ids))
    weights = gaussian_filter1d(-way * found.along, _BLEND_WIDTH).clip(min=0)[window.lead_of_word]
    for blend in _BLENDS if weights.any() else ():
        yield _with_beats(window, own + np.minimum(blend * weights / weights.max(), 1) * (reference - own))


def _along_gradient(window: Window, way: int, goal: float) -> Iterator[np.ndarray]:
    """The gradient itself spreads ripples too fine to see over every lead.

    So each stride is as smooth as waves are, as large at each point as beats vary there, and mostly in the leads where
    it does most.
    """
    scorer, coder, ids = window.scorer, window.coder, window.ids
    beats = coder.beats(ids[window.value_positions])
    sizes = np.ptp(window.lead_beats(ids), axis=1, keepdims=True)
    spread = sizes * np.linalg.norm(coder.spread[:, None] * coder.axes, axis=0)  # (leads, POINTS)
    for _ in range(_MOST_STRIDES):
        points = scorer.tensor(beats[None]).requires_grad_()
        following = window.template_vectors(points)
        vectors = scorer.embeddings[ids] + (following - following.detach())  # the tokens' own, with a gradient
        score = scorer.scores(scorer.logits(ids, vectors, window.covariates))[0]
        slope = spread * window.by_lead(torch.autograd.grad(score, points)[0][0].cpu().numpy())
        if not slope.any():
            return
        direction = slope @ _LIKENESS
        direction *= (direction * slope).sum(axis=1, keepdims=True)
        direction /= np.abs(direction).max()
        stride = np.clip(way * (goal - score.item()) / (slope * direction).sum(), *_STRIDE)
        beats += way * stride * (spread * direction)[window.lead_of_word]
        ids = _with_beats(window, beats)
        yield ids
