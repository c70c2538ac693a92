"""A labelled recording as a model's examples, cut as its pipeline will cut it."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from transformers import PreTrainedConfig

from ..errors import EcgError, EcgWarning
from ..io.beat_times import BeatTimes, Source
from ..io.recording import Recording
from ..models.losses import IGNORE_INDEX, MULTI_LABEL, REGRESSION
from ..pipelines.base import length_of
from ..pipelines.spans import classifier_spans
from ..signal.matching import match_events
from ..signal.peaks import detect_r_peaks
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens, windows
from ..tokenization.time_windows import step_windows
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example
from ..training.examples import beat_examples, recording_example
from ..training.metrics import BEAT_TOLERANCE
from .baseline import interval_measures, recording_measures
from .items import Item


@dataclass
class Case:
    """What is scored comes in rows: one for a recording, or one for each labelled beat or group of it.

    Attributes:
        examples: Windows of tokens. Each window of a recording with one label carries that label.
        truth: `(rows,)` class indices, or `(rows, classes)`.
        where: Columns that place each row in the recording.
        measures: `(rows, measures)`, for the baseline.
        leads: Those that the model read; none for beat times.
        undetected: How many labelled beats were not found, or windows had too few, and so have no row.
    """

    item: Item
    examples: list[Example]
    truth: np.ndarray
    leads: list[str]
    where: dict[str, np.ndarray] = field(default_factory=dict)
    measures: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    undetected: int = 0


def leads_of(source: Source) -> list[str]:
    return [] if isinstance(source, BeatTimes) else source.leads


def _piece(tokens: Tokens, start: int, stop: int, labels: ArrayLike) -> Example:
    return recording_example(Tokens(tokens.ids[start:stop], tokens.beat_index[start:stop]), labels)


def _whole(item: Item, recording: Source, tokens: Tokens, config: PreTrainedConfig, steps: bool) -> Case:
    indices = [config.label2id[label] for label in item.labels]
    truth: Any = np.isin(range(config.num_labels), indices).astype(np.float32)
    if config.problem_type != MULTI_LABEL:
        truth = np.array(item.values) if config.problem_type == REGRESSION else np.array(indices[0])
    if steps and isinstance(recording, Recording):
        spans = step_windows(tokens.ids, config.window)
        peaks = detect_r_peaks(recording.select().signal[:, 0], recording.sampling_rate)
    else:
        spans = classifier_spans(tokens, length_of(recording), recording.sampling_rate, config)
        peaks = tokens.peaks
    examples = [_piece(tokens, *span, truth) for span in spans or [(0, len(tokens.ids))]]
    return Case(item, examples, truth[None], leads_of(recording), measures=recording_measures(recording, peaks)[None])


def _beats(item: Item, recording: Source, tokens: Tokens, config: PreTrainedConfig) -> Case:
    """Labels go to the beats that are detected."""
    partner = match_events(item.marks[:, 0], tokens.peaks, BEAT_TOLERANCE * recording.sampling_rate)
    if (found := partner >= 0).sum() < 0.5 * len(item.marks):
        message = "Most labelled beats match no detected beat. Are they samples at the recording's own rate?"
        warnings.warn(message, EcgWarning, stacklevel=2)
    labels = np.array([*(config.label2id[label] for label in item.labels), IGNORE_INDEX])[partner]
    examples = beat_examples(tokens, labels, config.window)
    at = tokens.peaks[found]
    measures = interval_measures(tokens.peaks, at, recording.sampling_rate)
    return Case(item, examples, labels[found], leads_of(recording), {"sample": at}, measures, len(item.marks) - len(at))


def _inside(samples: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each sample is in any of the spans, which may overlap."""
    begun, ended = (np.searchsorted(np.sort(edges), samples, side="right") for edges in spans.T)
    return begun > ended


def _episodes(item: Item, recording: Source, tokens: Tokens, config: PreTrainedConfig) -> Case:
    """A beat, or a second without one, has the labels of the episodes that hold its middle, on its first token."""
    assert tokens.group_spans is not None
    cuts, spans = tokens.cuts(), tokens.group_spans
    middles = spans.mean(axis=1)
    names = np.array(item.labels, str)
    middles[tokens.beat_index[cuts[:-1]] >= 0] = tokens.peaks
    known = (spans[:, 1] > spans[:, 0]) & (True if item.spans is None else _inside(middles, item.spans))
    truth = np.stack([_inside(middles[known], item.marks[names == name]) for name in config.label2id], axis=1)
    labels = np.full((len(tokens.ids), config.num_labels), IGNORE_INDEX, np.float16)
    labels[cuts[:-1][known]] = truth
    examples = [
        _piece(tokens, start, stop, np.pad(labels[start:stop], ((1, 1), (0, 0)), constant_values=IGNORE_INDEX))
        for start, stop in windows(cuts, config.window - 2, 0, overflow=True, from_right=False)
        if (labels[start:stop] >= 0).any()
    ]
    where = {"start": spans[known, 0], "end": spans[known, 1]}
    measures = interval_measures(tokens.peaks, middles[known], recording.sampling_rate)
    return Case(item, examples, truth.astype(np.float32), leads_of(recording), where, measures)


def as_read(source: Source, tokenizer: EcgTokenizer) -> Source:
    """With only the leads that the tokenizer reads."""
    steps = not isinstance(tokenizer, EcgWaveTokenizer)
    if isinstance(source, BeatTimes):
        if steps:
            raise EcgError("It holds beat times, and this start reads a signal. Leave out --base and --architecture.")
        return source
    if not (tokenizer.steps.leads if steps else tokenizer.reads_all_leads):
        source = source.select()
    tokenizer.warn_about_units(source)
    return source


def token_case(item: Item, source: Source, tokens: Tokens, task: str, config: PreTrainedConfig, steps: bool) -> Case:
    """For every task but waves and windows. `steps` says that the tokens are time steps."""
    if task == "beats":
        return _beats(item, source, tokens, config)
    if task == "episodes":
        return _episodes(item, source, tokens, config)
    return _whole(item, source, tokens, config, steps)
