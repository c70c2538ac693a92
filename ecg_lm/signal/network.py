"""The R-peak detector's network, which reads one lead without torch. The detector's recipe has the same in torch.

Its first filters have no mean, and only the size of their output is kept, relative to the lead's recent slopes. So
offset, polarity and gain cannot matter. Fine layers then read shapes, and coarse ones the rhythm around them.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from ..storage import PACKAGE
from .conditioning import WORKING_RATE
from .jit import compiled, compiled_brief
from .products import MARGIN, add_product, packed, residual_layer

WEIGHTS_FILE = PACKAGE / "checkpoints" / "detector" / "network.safetensors"

# Saved vocabularies hold their own weights, but share these constants, which are therefore part of format 2.
FRAME = round(0.032 * WORKING_RATE)  # samples: a beat's odds are given once a frame
STEP = round(0.064 * WORKING_RATE)  # the fine layers' step
CELL = round(0.256 * WORKING_RATE)  # the coarse layers' step
FILTER = round(0.256 * WORKING_RATE)  # the length of the first filters
SLOPE = round(0.024 * WORKING_RATE)  # a slope is the change over this long
SCALE_BEFORE = round(3.3 * WORKING_RATE / CELL)  # cells whose slopes set the scale
SCALE_AFTER = round(0.5 * WORKING_RATE / CELL)
FLOOR = 0.1  # keeps the square root of a filter's output smooth near zero

# What each layer reads, in its own steps from the present one.
FINE_TAPS = ((-1, 0, 1), (-1, 0, 1))
COARSE_TAPS = ((-1, 0, 1), (-2, 0, 2), (-4, 0, 1), (-6, -3, 0))
FINAL_TAPS = (-2, 0, 2)

_FRAMES_A_STEP = STEP // FRAME
_FRAMES_IN_CACHE = 96  # the first filters are finished for so many frames before they go on to the next ones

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


@compiled_brief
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


@compiled_brief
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


class Layers(NamedTuple):
    """`weights` is `(layers, taps, channels, channels)`, `biases` `(layers, channels)` and `taps` `(layers, taps)`."""

    weights: np.ndarray
    biases: np.ndarray
    taps: np.ndarray

    @classmethod
    def of(cls, saved: Weights, taps: Mapping[str, tuple[int, ...]]) -> "Layers":
        biases = np.array([saved[f"{name}.bias"].ravel() for name in taps], np.float32)
        layers, channels = biases.shape
        weights = np.array([saved[f"{name}.weight"] for name in taps], np.float32)
        by_tap = weights.reshape(layers, channels, -1, channels).swapaxes(1, 2)
        return cls(packed(by_tap), biases, np.array(list(taps.values()), np.int64))


class Network(NamedTuple):
    """The weights as compiled code reads them. The last of the `fine` layers comes after the `coarse` ones."""

    filters: np.ndarray
    fine: Layers
    down: np.ndarray
    coarse: Layers
    up: np.ndarray
    frame_heads: np.ndarray
    cell_heads: np.ndarray
    head_biases: np.ndarray

    @classmethod
    def of(cls, saved: Weights) -> "Network":
        fine = {f"fine.{layer}": taps for layer, taps in enumerate(FINE_TAPS)} | {"final": FINAL_TAPS}
        coarse = {f"coarse.{layer}": taps for layer, taps in enumerate(COARSE_TAPS)}
        return cls(
            packed(saved["filters"]),
            Layers.of(saved, fine),
            packed(saved["down.weight"]),
            Layers.of(saved, coarse),
            packed(saved["up.weight"]),
            packed(np.hstack([saved["beat.weight"], saved["trust.weight"]])),
            packed(saved["quality.weight"]),
            np.array([saved["beat.bias"][0], *saved["quality.bias"]], np.float32),
        )


@cache
def shipped_network() -> Network:
    return Network.of(shipped_weights())


@compiled
def _filter(y: np.ndarray, gain: np.ndarray, filters: np.ndarray, out: np.ndarray) -> None:
    """Into `(frames, filters)`: the size of each filter's output. The lead is held level beyond its ends."""
    before = (FILTER - FRAME) // 2
    padded = np.empty(len(y) + FILTER, np.float32)
    for i in range(FILTER):
        padded[i], padded[len(y) + i] = y[0], y[-1]
    body = padded[before:]
    for i in range(len(y)):
        body[i] = y[i]
    snippets = np.empty((_FRAMES_IN_CACHE, FILTER), np.float32)
    for start in range(0, len(out), _FRAMES_IN_CACHE):
        sizes = out[start : start + _FRAMES_IN_CACHE]
        for row in range(len(sizes)):
            piece = padded[(start + row) * FRAME :]
            centre = piece[before]
            scale = gain[(start + row) * FRAME // CELL]
            for k in range(FILTER):
                snippets[row, k] = (piece[k] - centre) * scale
        values = sizes.reshape(sizes.size)
        for i in range(len(values)):
            values[i] = 0
        add_product(snippets[: len(sizes)], filters, sizes)
        for i in range(len(values)):
            values[i] = np.sqrt(abs(values[i]) + np.float32(FLOOR**2)) - np.float32(FLOOR)


@compiled
def _run(
    signal: np.ndarray, gain: np.ndarray, network: Network
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A lead at a time, so that a short one stays in the processor's cache. Each layer writes into a spare array."""
    leads, length = signal.shape
    frames, steps, cells = length // FRAME, length // STEP, length // CELL
    beat, trust = np.empty((leads, frames), np.float32), np.empty((leads, frames), np.float32)
    noise, fibrillation = np.empty((leads, cells), np.float32), np.empty((leads, cells), np.float32)
    fine_shape = (steps + 2 * MARGIN, network.fine.biases.shape[1])
    fine, spare = np.zeros(fine_shape, np.float32), np.zeros(fine_shape, np.float32)
    coarse_shape = (cells + 2 * MARGIN, network.coarse.biases.shape[1])
    for lead in range(leads):
        _filter(signal[lead], gain[lead], network.filters, fine[MARGIN:-MARGIN].reshape(frames, -1))
        coarse, coarse_spare = np.zeros(coarse_shape, np.float32), np.zeros(coarse_shape, np.float32)
        for layer in range(len(network.fine.taps)):
            if layer == len(FINE_TAPS):
                by_cell = fine[MARGIN:-MARGIN].reshape(cells, -1)
                add_product(by_cell, network.down, coarse[MARGIN:-MARGIN])
                for wide in range(len(COARSE_TAPS)):
                    weights, biases, taps = network.coarse
                    residual_layer(coarse, weights[wide], biases[wide], taps[wide], coarse_spare)
                    coarse, coarse_spare = coarse_spare, coarse
                add_product(coarse[MARGIN:-MARGIN], network.up, by_cell)
            weights, biases, taps = network.fine
            residual_layer(fine, weights[layer], biases[layer], taps[layer], spare)
            fine, spare = spare, fine

        by_step = np.zeros((steps, network.frame_heads.shape[1]), np.float32)
        add_product(fine[MARGIN:-MARGIN], network.frame_heads, by_step)
        for step in range(steps):
            for frame in range(_FRAMES_A_STEP):
                beat[lead, step * _FRAMES_A_STEP + frame] = by_step[step, frame] + network.head_biases[0]
                trust[lead, step * _FRAMES_A_STEP + frame] = by_step[step, _FRAMES_A_STEP + frame]
        quality = np.zeros((cells, network.cell_heads.shape[1]), np.float32)
        add_product(coarse[MARGIN:-MARGIN], network.cell_heads, quality)
        for cell in range(cells):
            noise[lead, cell] = quality[cell, 0] + network.head_biases[1]
            fibrillation[lead, cell] = quality[cell, 1] + network.head_biases[2]
    return beat, trust, noise, fibrillation


def read_leads(signal: np.ndarray, gap: np.ndarray, network: Network) -> Reading:
    """Run the network on `(leads, samples)` at the working rate, a whole number of cells long."""
    return Reading(*_run(signal, gains(steepest_slopes(signal, gap)), network))
