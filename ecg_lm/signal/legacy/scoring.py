"""The learned check of QRS candidates: three small perceptrons, run in NumPy.

The first sees a candidate's shape. The other two, in turn, also see what the one before believed of its neighbours.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from safetensors.numpy import load_file
from scipy.special import expit

from ...storage import PACKAGE
from ..conditioning import WORKING_RATE, Conditioned, blocks
from ..jit import compiled
from .candidates import CELL, find_candidates
from .context import context_features, likeness

WEIGHTS_FILE = PACKAGE / "checkpoints" / "peaks" / "detector.safetensors"
STAGES = 3
_LAYERS = 3
_HOPELESS = 0.02  # candidates below this belief after the first stage are dropped
_SURE, _COMPANY = 0.95, int(5 * WORKING_RATE)
_REACH = 12  # candidates on each side that each is compared with
_BLOCK, _MARGIN = 400 * CELL, 12 * CELL
_REFRACTORY = int(0.19 * WORKING_RATE)

Weights = Mapping[str, np.ndarray]


@cache
def shipped_weights() -> Weights:
    """Arrays named `{stage}.{layer}.weight` and `{stage}.{layer}.bias`."""
    return load_file(WEIGHTS_FILE)


def _perceptron(weights: Weights, stage: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the belief and the last hidden layer."""
    for layer in range(_LAYERS):
        hidden = np.maximum(x, 0, out=x) if layer else x
        x = hidden @ weights[f"{stage}.{layer}.weight"]
        x += weights[f"{stage}.{layer}.bias"]
    return expit(x[:, 0]), hidden


@dataclass
class Decided:
    """Candidates after some stages: where they are, and the inputs of the next stage or the final belief."""

    positions: np.ndarray
    values: np.ndarray


def judge(signal: np.ndarray, gap: np.ndarray, weights: Weights, stages: int = STAGES) -> Decided:
    """Run the first `stages` stages on a piece of conditioned signal."""
    positions, sizes, shapes = find_candidates(signal, gap)
    if stages == 0:
        return Decided(positions, shapes)
    belief, hidden = _perceptron(weights, 0, shapes)
    keep = belief > _HOPELESS
    positions = positions[keep]
    sizes = sizes[keep]
    belief = belief[keep]
    hidden = hidden[keep]
    alike = likeness(shapes[keep], _REACH)
    for stage in range(1, STAGES):
        inputs = np.hstack([context_features(positions, sizes, alike, belief), hidden])
        if stage == stages:
            return Decided(positions, inputs)
        belief, _ = _perceptron(weights, stage, inputs)
    return Decided(positions, belief)


@compiled
def _keep_best(positions: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """Indices of the believed candidates; of two within the refractory period, the likelier."""
    kept = np.empty(len(positions), np.int64)
    count = 0
    for c in range(len(positions)):
        if belief[c] > 0.5:
            if count == 0 or positions[c] - positions[kept[count - 1]] > _REFRACTORY:
                count += 1
            elif belief[c] <= belief[kept[count - 1]]:
                continue
            kept[count - 1] = c
    return kept[:count]


def find_complexes(lead: Conditioned, weights: Weights) -> np.ndarray:
    """The centre of each QRS complex, as sorted indices at the working rate."""
    positions, beliefs = [], []
    for low, start, stop, high in blocks(len(lead.signal), _BLOCK, _MARGIN):
        judged = judge(lead.signal[low:high], lead.gap[low:high], weights)
        inside = (judged.positions >= start - low) & (judged.positions < stop - low)
        positions.append(judged.positions[inside] + low)
        beliefs.append(judged.values[inside])
    found = np.concatenate(positions)
    belief = np.concatenate(beliefs)
    best = _keep_best(found, belief)
    found, sure = found[best], found[best[belief[best] > _SURE]]
    # Noise yields a doubtful beat now and then, but seldom two sure ones close together.
    company = np.searchsorted(sure, found + _COMPANY) - np.searchsorted(sure, found - _COMPANY)
    return found[company >= (2 if len(lead.signal) > _COMPANY else 1)]
