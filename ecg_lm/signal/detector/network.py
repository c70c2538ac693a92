"""The network that reads one lead, run without torch. `recipes/detector_model.py` is the same network in torch.

Its first filters have no mean, and only the size of their output is kept, relative to the lead's recent slopes. So
offset, polarity and gain cannot matter. Fine layers then read shapes, and coarse ones the rhythm around them.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from ...storage import PACKAGE
from ..conditioning import WORKING_RATE
from ..jit import compiled
from ..products import add_product, multiply

WEIGHTS_FILE = PACKAGE / "checkpoints" / "detector" / "network.safetensors"

# Saved vocabularies hold their own weights, but share these constants, which are therefore part of format 2.
FRAME = round(0.032 * WORKING_RATE)  # samples: a beat's odds are given once a frame
STEP = round(0.064 * WORKING_RATE)  # the fine layers' step
CELL = round(0.256 * WORKING_RATE)  # the coarse layers' step
FILTER = round(0.256 * WORKING_RATE)  # the length of the first filters
SLOPE = round(0.024 * WORKING_RATE)  # a slope is the change over this long
SCALE_BEFORE, SCALE_AFTER = (
    round(3.3 * WORKING_RATE / CELL),
    round(0.5 * WORKING_RATE / CELL),
)  # cells whose slopes set the scale
FLOOR = 0.1  # keeps the square root of a filter's output smooth near zero

# What each layer reads, in its own steps from the present one.
FINE_TAPS = ((-1, 0, 1), (-1, 0, 1))
COARSE_TAPS = ((-1, 0, 1), (-2, 0, 2), (-4, 0, 1), (-6, -3, 0))
FINAL_TAPS = (-2, 0, 2)

_STEPS_IN_CACHE = 48  # a layer is finished for so many steps before it goes on to the next ones

Weights = Mapping[str, np.ndarray]


class Reading(NamedTuple):
    """What the network makes of each lead, as log odds.

    Attributes:
        beat: `(leads, frames)`, that a complex is centred here.
        trust: `(leads, frames)`, how much this lead's word should count against another's.
        noise: `(leads, cells)`, that artefact is as steep as the beats.
        fibrillation: `(leads, cells)`, that this is ventricular flutter or fibrillation.
    """

    beat: np.ndarray
    trust: np.ndarray
    noise: np.ndarray
    fibrillation: np.ndarray


@cache
def shipped_weights() -> Weights:
    """`filters`, and each layer's `weight`, shaped `(inputs, outputs)`, and `bias`."""
    return load_file(WEIGHTS_FILE)


@compiled
def steepest_slopes(signal: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """`(leads, cells)`: the steepest slope in each cell, outside gaps."""
    leads, length = signal.shape
    out = np.zeros((leads, length // CELL), np.float32)
    slopes = np.zeros(length, np.float32)
    for lead in range(leads):
        y, missing, later = signal[lead], gap[lead], slopes[SLOPE:]
        for i in range(length - SLOPE):
            later[i] = np.float32(0) if missing[i] else abs(y[i + SLOPE] - y[i])
        for cell in range(length // CELL):
            top = np.float32(0)
            for i in range(CELL):
                top = max(top, slopes[cell * CELL + i])
            out[lead, cell] = top
    return out


@compiled
def gains(slopes: np.ndarray) -> np.ndarray:
    """`(leads, cells)`: one over the mean of the nearby `steepest_slopes`, and zero where the lead is dead."""
    leads, cells = slopes.shape
    out = np.zeros((leads, cells), np.float32)
    for lead in range(leads):
        for cell in range(cells):
            total, alive = 0.0, 0
            for other in range(max(0, cell - SCALE_BEFORE), min(cells, cell + SCALE_AFTER + 1)):
                total += slopes[lead, other]
                alive += slopes[lead, other] > 0
            if slopes[lead, cell] > 1e-30:
                out[lead, cell] = alive / total
    return out


@compiled
def _snippets(signal: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`(leads * frames, FILTER)`: the scaled signal around each frame, held level beyond its ends."""
    leads, length = signal.shape
    frames, before = length // FRAME, (FILTER - FRAME) // 2
    out = np.empty((leads * frames, FILTER), np.float32)
    padded = np.empty(length + FILTER, np.float32)
    for lead in range(leads):
        for i in range(len(padded)):
            padded[i] = signal[lead, min(max(i - before, 0), length - 1)]
        for frame in range(frames):
            row = out[lead * frames + frame]
            piece = padded[frame * FRAME :]
            centre = piece[before]
            scale = gain[lead, frame * FRAME // CELL]
            for k in range(FILTER):
                row[k] = (piece[k] - centre) * scale
    return out


@compiled
def _compress(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = np.sqrt(abs(values[i]) + np.float32(FLOOR**2)) - np.float32(FLOOR)


@compiled
def _convolved(states: np.ndarray, weights: np.ndarray, bias: np.ndarray, taps: tuple[int, int, int]) -> np.ndarray:
    """Each of `(leads, steps, channels)` plus the rectified sum of its taps. `weights` holds a matrix for each tap."""
    leads, steps, channels = states.shape
    out = np.empty_like(states)
    biases = np.empty(_STEPS_IN_CACHE * channels, np.float32)
    for step in range(_STEPS_IN_CACHE):
        for k in range(channels):
            biases[step * channels + k] = bias[k]
    for lead in range(leads):
        for start in range(0, steps, _STEPS_IN_CACHE):
            stop = min(start + _STEPS_IN_CACHE, steps)
            before, sums = states[lead, start:stop].ravel(), out[lead, start:stop].ravel()
            for i in range(len(sums)):
                sums[i] = biases[i]
            for tap, shift in enumerate(taps):
                low, high = max(start, -shift), min(stop, steps - shift)
                if low < high:
                    add_product(states[lead, low + shift : high + shift], weights[tap], out[lead, low:high])
            for i in range(len(sums)):
                sums[i] = before[i] + max(sums[i], np.float32(0))
    return out


def _convolve(weights: Weights, name: str, states: np.ndarray, taps: tuple[int, int, int]) -> np.ndarray:
    channels = states.shape[-1]
    by_tap = weights[f"{name}.weight"].reshape(channels, len(taps), channels).swapaxes(0, 1)
    return _convolved(states, np.ascontiguousarray(by_tap), weights[f"{name}.bias"].reshape(channels), taps)


@compiled
def _by_frame(outputs: np.ndarray) -> np.ndarray:
    """From `(leads, steps, kinds * frames of a step)` to `(kinds, leads, frames)`."""
    leads, steps, width = outputs.shape
    frames = STEP // FRAME
    out = np.empty((width // frames, leads, steps * frames), np.float32)
    for kind in range(len(out)):
        for lead in range(leads):
            for frame in range(steps * frames):
                out[kind, lead, frame] = outputs[lead, frame // frames, kind * frames + frame % frames]
    return out


def read_leads(signal: np.ndarray, gap: np.ndarray, weights: Weights) -> Reading:
    """Run the network on `(leads, samples)` at the working rate, a whole number of cells long."""
    leads, cells = len(signal), signal.shape[1] // CELL
    fine = multiply(_snippets(signal, gains(steepest_slopes(signal, gap))), weights["filters"])
    _compress(fine.ravel())
    fine = fine.reshape(leads, cells * CELL // STEP, -1)
    for layer, taps in enumerate(FINE_TAPS):
        fine = _convolve(weights, f"fine.{layer}", fine, taps)
    by_cell = fine.reshape(leads * cells, -1)  # a view
    coarse = multiply(by_cell, weights["down.weight"]).reshape(leads, cells, -1)
    for layer, taps in enumerate(COARSE_TAPS):
        coarse = _convolve(weights, f"coarse.{layer}", coarse, taps)
    add_product(coarse.reshape(leads * cells, -1), weights["up.weight"], by_cell)
    fine = _convolve(weights, "final", fine, FINAL_TAPS)
    both = multiply(fine, np.hstack([weights["beat.weight"], weights["trust.weight"]]))
    beat, trust = _by_frame(both)
    quality = multiply(coarse, weights["quality.weight"]) + weights["quality.bias"]
    return Reading(beat + weights["beat.bias"][0], trust, quality[..., 0], quality[..., 1])
