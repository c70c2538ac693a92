"""The task `waves`: labelled waves as a segmenter's examples, its training, and its agreement with them."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from transformers import PreTrainedModel

from .. import training
from ..io.recording import Source, signal_only
from ..models.losses import IGNORE_INDEX
from ..models.modeling_segmenter import segment_logits
from ..signal.conditioning import condition
from ..signal.segments import KIND, PEAK, QRS, SEGMENTS, START, WAVES, best_path, segment_labels
from ..tokenization.base import EcgTokenizer
from ..training.batches import Example
from ..training.metrics import confusion_matrix
from .encoding import Encoding
from .fit import Fitted, announce_score, default_settings
from .records import Record

_PIECE, _CROP = 2500, 1024  # time steps
_LONGEST_GAP_SECONDS = 1.5
_SPEED, _FLIP_CHANCE = 0.1, 0.15
_MOST_WAVE_PIECES = 200  # to validate on


def _labelled_spans(waves: np.ndarray, rate: float) -> np.ndarray:
    """Runs of marked beats. A gap as long as a typical interval may hide an unmarked one, so it is not labelled."""
    beats = np.diff(waves[waves[:, KIND] == QRS, PEAK])
    longest = min(np.median(beats) if len(beats) else np.inf, _LONGEST_GAP_SECONDS * rate)
    starts = np.where(waves[:, START] < 0, waves[:, PEAK], waves[:, START])
    ends = waves[:, PEAK:].max(axis=1)
    breaks = starts[1:] - ends[:-1] > longest
    return np.stack([starts[np.append(True, breaks)], ends[np.append(breaks, True)] + 1], axis=1)


def encode_waves(record: Record, recording: Source, rate: float) -> Encoding:
    """Its examples are pieces of the lead at the model's `rate`, with each step's segment."""
    lead = signal_only(recording).select()
    signal = condition(lead.signal[:, 0], lead.sampling_rate, rate, lowpass=None).signal
    scale = rate / lead.sampling_rate
    marks = np.where(record.marks < 0, -1, np.minimum(np.rint(record.marks * scale), len(signal) - 1)).astype(np.int64)
    for mark in marks:
        start, peak, end = mark
        if peak < 0:  # a peak that was not given is the wave's furthest point
            mark[:] = start, start + np.abs(signal[start : end + 1] - signal[start]).argmax(), end
    waves = np.column_stack([np.array([WAVES.index(label) for label in record.labels], np.int64), marks])
    waves = waves[np.argsort(waves[:, PEAK], kind="stable")]
    if record.spans is not None:
        spans = np.rint(record.spans * scale).astype(np.int64)
    else:
        spans = _labelled_spans(waves, rate) if len(waves) else np.empty((0, 2), np.int64)
    labels = segment_labels(waves, spans, len(signal), rate)
    parts = max(1, round(len(signal) / _PIECE))
    pieces = zip(np.array_split(signal, parts), np.array_split(labels, parts), strict=True)
    examples = [{"signal": x, "labels": known} for x, known in pieces if (known != IGNORE_INDEX).any()]
    return Encoding(record, examples, labels, lead.leads, {"signal": signal, "rate": np.array(rate)})


def _tokenized(tokenizer: EcgTokenizer, piece: Example, rng: np.random.Generator | None = None) -> Example:
    """A piece's tokens; with a generator, of a random crop around a labelled step, at a random speed and polarity."""
    x, labels, speed = piece["signal"], piece["labels"], 1.0
    if rng is not None:
        speed = np.exp(rng.uniform(-_SPEED, _SPEED))
        length = min(int(_CROP * speed), len(x))
        start = np.clip(rng.choice(np.flatnonzero(labels != IGNORE_INDEX)) - length // 2, 0, len(x) - length)
        x = x[start : start + length] * (-1 if rng.random() < _FLIP_CHANCE else 1)
        labels = labels[start : start + length]
    ids = tokenizer.encode_recording(x, tokenizer.steps.rate * speed).ids
    return {
        "input_ids": ids,
        "labels": labels[np.minimum(np.rint(np.arange(len(ids)) * speed).astype(int), len(x) - 1)],
    }


def wave_confusion(model: PreTrainedModel, tokenizer: EcgTokenizer, encoding: Encoding) -> np.ndarray:
    """The confusion of segments over a recording's labelled steps."""
    rate = float(encoding.where["rate"])
    path = best_path(segment_logits(model, tokenizer.encode_recording(encoding.where["signal"], rate).ids))
    known = np.flatnonzero(encoding.truth != IGNORE_INDEX)
    found = path[np.minimum(np.rint(known * tokenizer.steps.rate / rate).astype(int), len(path) - 1)]
    return confusion_matrix(encoding.truth[known], found, len(SEGMENTS))


def fit_waves(
    model: PreTrainedModel,
    tokenizer: EcgTokenizer,
    train: list[Encoding],
    validation: list[Encoding],
    given: dict[str, Any],
    state_dir: Path,
) -> Fitted:
    """Fit a segmenter in place."""
    data, held = ([piece for encoding in split for piece in encoding.examples] for split in (train, validation))
    held = [_tokenized(tokenizer, piece) for piece in held[:: math.ceil(len(held) / _MOST_WAVE_PIECES)]]
    settings = default_settings("waves", len(data), given)
    transform = partial(_tokenized, tokenizer)
    name = announce_score("macro F1")
    history = training.train(
        model, data, settings, validate=training.validator(held), transform=transform, state_dir=state_dir
    )
    return Fitted(settings, history, name, [])
