"""The network that reads one lead, run in NumPy. `recipes/detector_model.py` is the same network in torch.

Its first filters have no mean, and only the size of their output is kept, relative to the lead's recent slopes. So
offset, polarity and gain cannot matter. Fine layers then read shapes, and coarse ones the rhythm around them.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from ...storage import PACKAGE
from ..conditioning import RATE
from ..jit import compiled

WEIGHTS_FILE = PACKAGE / "checkpoints" / "detector" / "network.safetensors"

# Saved vocabularies hold their own weights, but share these constants, which are therefore part of format 2.
FRAME = round(0.032 * RATE)  # samples: a beat's odds are given once a frame
STEP = round(0.064 * RATE)  # the fine layers' step
CELL = round(0.256 * RATE)  # the coarse layers' step
FILTER = round(0.256 * RATE)  # the length of the first filters
SLOPE = round(0.024 * RATE)  # a slope is the change over this long
SCALE_BEFORE, SCALE_AFTER = round(3.3 * RATE / CELL), round(0.5 * RATE / CELL)  # cells whose slopes set the scale
FLOOR = 0.1  # keeps the square root of a filter's output smooth near zero

# What each layer reads, in its own steps from the present one.
FINE_TAPS = ((-1, 0, 1), (-1, 0, 1))
COARSE_TAPS = ((-1, 0, 1), (-2, 0, 2), (-4, 0, 1), (-6, -3, 0))
FINAL_TAPS = (-2, 0, 2)

_ROWS = 128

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
def _add_taps(products: np.ndarray, taps: tuple[int, int, int], bias: np.ndarray, states: np.ndarray) -> None:
    """Add to each state the rectified sum of its three taps' `products`, `(leads, steps, 3 * channels)`."""
    leads, steps, channels = states.shape
    to_left, to_middle, to_right = taps
    nothing = np.zeros(channels, np.float32)
    for lead in range(leads):
        for step in range(steps):
            left, middle, right = step + to_left, step + to_middle, step + to_right
            state = states[lead, step]
            a = products[lead, left, :channels] if left >= 0 else nothing
            b = products[lead, middle, channels : 2 * channels] if middle >= 0 else nothing
            c = products[lead, right, 2 * channels :] if right < steps else nothing
            for k in range(channels):
                state[k] += max(a[k] + b[k] + c[k] + bias[k], np.float32(0))


def _multiply(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`x @ matrix`, a few rows at a time, for which BLAS has a kernel that is nearly twice as fast."""
    rows = x.reshape(-1, x.shape[-1])
    out = np.empty((x.size // x.shape[-1], matrix.shape[1]), np.float32)
    whole = len(rows) // _ROWS * _ROWS
    np.matmul(rows[:whole].reshape(-1, _ROWS, rows.shape[1]), matrix, out[:whole].reshape(-1, _ROWS, out.shape[1]))
    np.matmul(rows[whole:], matrix, out[whole:])
    return out.reshape(*x.shape[:-1], -1)


def _product(weights: Weights, name: str, x: np.ndarray) -> np.ndarray:
    return _multiply(x, weights[f"{name}.weight"])


def _convolve(weights: Weights, name: str, states: np.ndarray, taps: tuple[int, int, int]) -> None:
    _add_taps(_product(weights, name, states), taps, weights[f"{name}.bias"], states)


def read_leads(signal: np.ndarray, gap: np.ndarray, weights: Weights) -> Reading:
    """Run the network on `(leads, samples)` at the working rate, a whole number of cells long."""
    leads, cells = len(signal), signal.shape[1] // CELL
    fine = _multiply(_snippets(signal, gains(steepest_slopes(signal, gap))), weights["filters"])
    _compress(fine.ravel())
    fine = fine.reshape(leads, cells * CELL // STEP, -1)
    for layer, taps in enumerate(FINE_TAPS):
        _convolve(weights, f"fine.{layer}", fine, taps)
    coarse = _product(weights, "down", fine.reshape(leads, cells, -1))
    for layer, taps in enumerate(COARSE_TAPS):
        _convolve(weights, f"coarse.{layer}", coarse, taps)
    fine += _product(weights, "up", coarse).reshape(fine.shape)
    _convolve(weights, "final", fine, FINAL_TAPS)
    beat, trust = (_product(weights, name, fine).reshape(leads, -1) for name in ("beat", "trust"))
    quality = _product(weights, "quality", coarse) + weights["quality.bias"]
    return Reading(beat + weights["beat.bias"][0], trust, quality[..., 0], quality[..., 1])
