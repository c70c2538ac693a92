"""What a segmenter learns from: labelled pieces of a lead, and their augmentation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedModel

from ...data.database import Row
from ...signal.augment import add_noise, beat_size, noise_excerpt
from ...signal.conditioning import condition, runs
from ...signal.segments import IGNORED, IN_P, NONE, PR, QR, RS, START, best_path, segment_labels
from ...tokenization.timestep import EcgTimestepTokenizer
from ...training.batches import Example
from ..corpus.sources import ptbxl_sample

SEGMENTER_RATE = 250.0
CROP = 1024
_PIECE = 2500
_WITH_P = 0.7  # of the beats, at least, in sinus rhythm
# How many records of PTB-XL with each statement are model-labelled.
USUAL_RECORDS = {"SR": 700, "AFIB": 350, "AFLT": 30, "PVC": 150, "PAC": 80, "PACE": 80, "CLBBB": 80, "CRBBB": 80}
USUAL_RECORDS |= {"STACH": 150, "1AVB": 100, "SBRAD": 60}
_CHANCES = {"mix leads": 0.4, "remove P": 0.04, "drift": 0.3, "add noise": 0.35, "noise alone": 0.01, "invert": 0.35}


def reference_waves(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """A row's waves, `(waves, 4)`, and its labelled spans, `(spans, 2)`."""
    waves = np.stack([row[f"wave_{name}"] for name in ("labels", "starts", "peaks", "ends")], axis=1)
    return waves.astype(np.int64), np.stack([row["span_starts"], row["span_ends"]], axis=1).astype(np.int64)


def labelled_lead(row: Row) -> Example:
    """A row's signal and each sample's segment, at the working rate."""
    waves, spans = reference_waves(row)
    scale = SEGMENTER_RATE / row["sampling_rate"]
    signal = condition(row["array"], row["sampling_rate"], SEGMENTER_RATE, lowpass=None).signal
    waves[:, START:] = np.where(waves[:, START:] < 0, -1, np.rint(waves[:, START:] * scale))
    return {
        "signal": signal,
        "labels": segment_labels(waves, np.rint(spans * scale).astype(int), len(signal), SEGMENTER_RATE),
    }


def labelled_pieces(source: Sequence[Row]) -> list[Example]:
    """Pieces of 10 seconds with enough labels. Each knows the same piece of its record's other leads."""
    groups: dict[tuple[str, int], list[Example]] = {}
    for row in source:
        lead = labelled_lead(row)
        for start in range(0, len(lead["signal"]), _PIECE):
            piece = {name: values[start : start + _PIECE] for name, values in lead.items()}
            if (piece["labels"] != IGNORED).mean() > 0.25 and len(piece["labels"]) > 1.5 * CROP:
                groups.setdefault((row["record"], start), []).append(piece)
    return _with_siblings(list(groups.values()))


def _with_siblings(groups: list[list[Any]]) -> list[Example]:
    return [{**piece, "siblings": [other["signal"] for other in group]} for group in groups for piece in group]


def _lacks_p_waves(path: np.ndarray) -> bool:
    return len(runs(path == IN_P)) < _WITH_P * len(runs(path == RS))


def model_labelled_pieces(
    model: PreTrainedModel,
    tokenizer: EcgTimestepTokenizer,
    data_dir: str | None,
    counts: dict[str, int] = USUAL_RECORDS,
    p_bonus: float = 0.0,
) -> list[Example]:
    """PTB-XL leads labelled by the model, whose scores for a lead are averaged with those of all the others.

    The average is better than any one lead, and the statements say where no P wave can be. In sinus tachycardia there
    must be one, so its score there is raised by `p_bonus` nats a step, and a lead that still has none is left out.
    """
    groups = []
    for row in ptbxl_sample(data_dir, counts):
        leads = [
            condition(x, row["sampling_rate"], SEGMENTER_RATE, lowpass=None).signal
            for x in row["array"].T[[0, 1, 2, 3, 6, 7, 9, 10]]
        ]
        ids = np.stack([tokenizer.encode_recording(x, SEGMENTER_RATE).ids for x in leads])
        with torch.inference_mode():
            own = model(input_ids=torch.from_numpy(ids).to(model.device)).logits.float().log_softmax(-1).cpu().numpy()
        shared = np.exp(own).mean(axis=0)
        shared[:, [QR, RS]] = shared[:, [QR, RS]].sum(axis=1, keepdims=True)  # each lead has its own R peak
        scores = np.maximum(own, -6) + 2 * np.log(shared + 1e-3)
        if {"AFIB", "AFLT"} & set(row["statements"]):
            scores[..., [IN_P, PR]] = -50
        needs_p = "STACH" in row["statements"] and p_bonus > 0
        for lead in scores:
            if needs_p and _lacks_p_waves(best_path(lead)):
                lead[:, [IN_P, PR]] += p_bonus
        paths = [np.pad(best_path(lead)[100:-100], 100, constant_values=IGNORED) for lead in scores]
        pieces = [{"signal": x, "labels": path} for x, path in zip(leads, paths, strict=True)]
        groups.append([piece for piece in pieces if not (needs_p and _lacks_p_waves(piece["labels"]))])
    return _with_siblings(groups)


def _without_p_waves(x: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw a line through each P wave, and add fibrillatory waves."""
    x = x.copy()
    for start, stop in runs((labels == IN_P) | (labels == PR)):
        start = max(0, start - 4)
        x[start:stop] = np.linspace(x[start], x[stop - 1], stop - start)
    phase = np.cumsum(
        rng.uniform(4, 8) + np.interp(np.arange(len(x)), np.arange(0, len(x), 50), rng.normal(0, 1.5, -(-len(x) // 50)))
    )
    x += (
        rng.uniform(0, 0.05)
        * beat_size(x, SEGMENTER_RATE)
        * np.sin(2 * np.pi * phase / SEGMENTER_RATE).astype(np.float32)
    )
    return x, np.where(np.isin(labels, (IN_P, PR)), NONE, labels)


class Augmenter:
    """Turns a labelled piece into a training example, with a random rate, polarity, gain, lead mix and noise."""

    def __init__(
        self, tokenizer: EcgTimestepTokenizer, noises: list[np.ndarray], crop: int = CROP, strength: float = 1.0
    ) -> None:
        self.tokenizer = tokenizer
        self.noises = noises
        self.crop = crop
        self.strength = strength

    def __call__(self, piece: Example, rng: np.random.Generator) -> Example:
        speed = np.exp(rng.uniform(-0.25, 0.25) * self.strength)
        draws = rng.random(len(_CHANCES)) / self.strength
        do = {name: draw < chance for (name, chance), draw in zip(_CHANCES.items(), draws, strict=True)}
        length = int(self.crop * speed) + 3
        centre = rng.choice(np.flatnonzero(piece["labels"][::8] != IGNORED)) * 8
        start = int(np.clip(centre - length // 2, 0, len(piece["labels"]) - length))
        x = piece["signal"][start : start + length]
        labels = piece["labels"][start : start + length]
        if do["mix leads"]:
            other = piece["siblings"][rng.integers(len(piece["siblings"]))][start : start + length]
            x = x + other * np.float32(rng.uniform(-0.5, 0.5) * np.ptp(x) / (np.ptp(other) + 1e-9))
        if do["remove P"]:
            x, labels = _without_p_waves(x, labels, rng)
        if do["drift"]:  # a gain that drifts, so that P and T vary in size beside the QRS complex
            log_gain = np.interp(np.arange(length), np.linspace(0, length, 16), rng.normal(0, 0.25, 16))
            x = x * np.exp(log_gain).astype(np.float32)
        if do["add noise"]:
            x = add_noise(x, self.noises, SEGMENTER_RATE, rng.uniform(10, 30), rng)
        if do["noise alone"]:
            x = noise_excerpt(self.noises, length, SEGMENTER_RATE, rng)
            labels = np.full(length, NONE)
        ids = self.tokenizer.encode_recording(-x if do["invert"] else x, SEGMENTER_RATE * speed).ids[: self.crop]
        return {"input_ids": ids, "labels": labels[np.rint(np.arange(len(ids)) * speed).astype(int)]}
