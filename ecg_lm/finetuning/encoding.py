"""Records as a model's examples, cut as its pipeline will cut them; and what a model gives for them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from transformers import PreTrainedConfig, PreTrainedModel

from .. import training
from ..errors import EcgError, Problems
from ..io.recording import BeatTimes, Recording, Source
from ..models.covariates import Covariate, encode_covariates
from ..models.layers import gather_positions
from ..models.losses import IGNORE_INDEX, MULTI_LABEL, REGRESSION, pool_windows
from ..pipelines.classification import classifier_spans
from ..pipelines.electrodes import shares_tokens, warn_of_miswirings
from ..pipelines.inputs import length_of
from ..signal.peaks import detect_r_peaks
from ..signal.spans import inside, match_events, union
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from ..tokenization.encoding import Tokens, step_windows, windows
from ..tokenization.wave import EcgWaveTokenizer
from ..training import batches
from ..training.batches import Batch, Example, beat_examples, recording_example
from ..training.metrics import BEAT_TOLERANCE
from .measures import interval_measures, recording_measures
from .records import LabelledData, Record, RecordWarnings

_BATCH = 32


@dataclass
class Encoding:
    """A record as a model reads it.

    What is scored comes in rows: one for a recording, or one for each labelled beat or group of it.

    Attributes:
        examples: Windows of tokens. Each window of a recording with one label carries that label.
        truth: `(rows,)` class indices, or `(rows, classes)`.
        where: Columns that place each row in the recording.
        measures: `(rows, measures)`, for the baseline.
        leads: Those that the model read; none for beat times.
        undetected: How many labelled beats were not found, or windows had too few, and so have no row.
    """

    record: Record
    examples: list[Example]
    truth: np.ndarray
    leads: list[str]
    where: dict[str, np.ndarray] = field(default_factory=dict)
    measures: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    undetected: int = 0


Encoder = Callable[[Record, Source, Tokens], Encoding]
Extract = Callable[[PreTrainedModel, Batch], Iterable[np.ndarray]]


def truth_of(encodings: Iterable[Encoding]) -> np.ndarray:
    return np.concatenate([encoding.truth for encoding in encodings])


def leads_of(source: Source) -> list[str]:
    return [] if isinstance(source, BeatTimes) else source.leads


def _as_read(source: Source, tokenizer: EcgTokenizer) -> Source:
    """With only the leads that the tokenizer reads."""
    steps = not isinstance(tokenizer, EcgWaveTokenizer)
    if isinstance(source, BeatTimes):
        if steps:
            raise EcgError("It holds beat times, and this start reads a signal. Leave out --base and --architecture.")
        return source
    if not (tokenizer.steps.leads if steps else tokenizer.reads_all_leads):
        source = source.select()
    return source


def encode_records(data: LabelledData, tokenizer: EcgTokenizer, encode: Encoder) -> dict[Record, Encoding]:
    """Recordings are read in batches, and each batch is tokenized on every core."""
    notes, problems = RecordWarnings(data), Problems()
    encodings = {}

    def sources() -> Iterator[tuple[Record, Source]]:
        for record in data.records:
            source = None
            with notes.about(record, problems):
                source = _as_read(record.read(), tokenizer)
            if source is not None:
                yield record, source

    for batch in in_batches(sources(), lambda pair: pair[1], "tokenizing", len(data.records)):
        # The search for repeated people may have tokenized some already.
        made = {record: record.tokens.get(tokenizer.vocabulary.fingerprint) for record, _ in batch}
        wanting = {record: source for record, source in batch if made[record] is None}
        with notes.about(None, Problems()):  # after an error each is tokenized alone, so that its file is named
            made |= zip(wanting, tokenizer.encode_batch(list(wanting.values())), strict=True)
        for record, source in batch:
            with notes.about(record, problems):
                tokens = made[record] or tokenizer.encode_recording(source)
                warn_of_miswirings(source, tokens if shares_tokens(tokenizer, source) else None)
                encodings[record] = encode(record, source, tokens)
    problems.raise_any()
    notes.give()
    return encodings


def _piece(tokens: Tokens, start: int, stop: int, labels: ArrayLike) -> Example:
    return recording_example(Tokens(tokens.ids[start:stop], tokens.beat_index[start:stop]), labels)


def encode_whole(record: Record, recording: Source, tokens: Tokens, config: PreTrainedConfig, steps: bool) -> Encoding:
    """For a recording's classes or values. `steps` says that the tokens are time steps."""
    indices = [config.label2id[label] for label in record.labels]
    truth: Any = np.isin(range(config.num_labels), indices).astype(np.float32)
    if config.problem_type != MULTI_LABEL:
        truth = np.array(record.values) if config.problem_type == REGRESSION else np.array(indices[0])
    if steps and isinstance(recording, Recording):
        spans = step_windows(tokens.ids, config.window)
        peaks = detect_r_peaks(recording.select().signal[:, 0], recording.sampling_rate)
    else:
        spans = classifier_spans(tokens, length_of(recording), recording.sampling_rate, config)
        peaks = tokens.peaks
    examples = [_piece(tokens, *span, truth) for span in spans or [(0, len(tokens.ids))]]
    return Encoding(
        record, examples, truth[None], leads_of(recording), measures=recording_measures(recording, peaks)[None]
    )


def encode_beats(record: Record, recording: Source, tokens: Tokens, config: PreTrainedConfig) -> Encoding:
    """Labels go to the beats that are detected."""
    partner = match_events(record.marks[:, 0], tokens.peaks, BEAT_TOLERANCE * recording.sampling_rate)
    if (found := partner >= 0).sum() < 0.5 * len(record.marks):
        raise EcgError("Most of its labelled beats match no detected beat. Give them as samples at its own rate.")
    labels = np.array([*(config.label2id[label] for label in record.labels), IGNORE_INDEX])[partner]
    examples = beat_examples(tokens, labels, config.window)
    at = tokens.peaks[found]
    measures = interval_measures(tokens.peaks, at, recording.sampling_rate)
    return Encoding(
        record, examples, labels[found], leads_of(recording), {"sample": at}, measures, len(record.marks) - len(at)
    )


def encode_episodes(record: Record, recording: Source, tokens: Tokens, config: PreTrainedConfig) -> Encoding:
    """A beat, or a second without one, has the labels of the episodes that hold its middle, on its first token."""
    assert tokens.group_spans is not None
    cuts, spans = tokens.cuts(), tokens.group_spans
    middles = spans.mean(axis=1)
    names = np.array(record.labels, str)
    middles[tokens.beat_index[cuts[:-1]] >= 0] = tokens.peaks
    known = (spans[:, 1] > spans[:, 0]) & (True if record.spans is None else inside(union(record.spans), middles))
    truth = np.stack([inside(union(record.marks[names == name]), middles[known]) for name in config.label2id], axis=1)
    labels = np.full((len(tokens.ids), config.num_labels), IGNORE_INDEX, np.float16)
    labels[cuts[:-1][known]] = truth
    examples = [
        _piece(tokens, start, stop, np.pad(labels[start:stop], ((1, 1), (0, 0)), constant_values=IGNORE_INDEX))
        for start, stop in windows(cuts, config.window - 2, 0, overflow=True, from_right=False)
        if (labels[start:stop] >= 0).any()
    ]
    where = {"start": spans[known, 0], "end": spans[known, 1]}
    measures = interval_measures(tokens.peaks, middles[known], recording.sampling_rate)
    return Encoding(record, examples, truth.astype(np.float32), leads_of(recording), where, measures)


def with_covariates(encoding: Encoding, covariates: Sequence[Covariate]) -> Encoding:
    """In each of its examples, and among its measures."""
    if not covariates:
        return encoding
    values = {each.name: each.pooled(encoding.record.covariates[each.name]) for each in covariates}
    columns = encode_covariates(covariates, values)
    examples = [example | {"covariates": columns} for example in encoding.examples]
    return replace(encoding, examples=examples, measures=np.hstack([encoding.measures, columns[None]]))


def collate(examples: batches.Examples) -> batches.Batch:
    """A batch that has its examples' covariates too."""
    batch = batches.collate(examples)
    if "covariates" in examples[0]:
        batch["covariates"] = torch.from_numpy(np.stack([example["covariates"] for example in examples]))
    return batch


def _rows(values: torch.Tensor, batch: Batch) -> list[np.ndarray]:
    """For each window, `(rows, ...)`: its one row, or those of its labelled tokens."""
    if values.ndim == 2:
        return list(values[:, None].float().cpu().numpy())
    known = (batch["labels"] != IGNORE_INDEX).reshape(*values.shape[:2], -1).any(-1)
    return [row[kept].float().cpu().numpy() for row, kept in zip(values, known, strict=True)]


def _run(model: PreTrainedModel, encodings: Sequence[Encoding], extract: Extract) -> list[np.ndarray]:
    windows = [window for encoding in encodings for window in encoding.examples]
    found = iter(training.predict(model, windows, _BATCH, extract, collate))
    return [np.concatenate([next(found) for _ in encoding.examples]) for encoding in encodings]


def head_inputs(model: PreTrainedModel, encodings: Sequence[Encoding], columns: torch.Tensor) -> list[np.ndarray]:
    """For each recording, some columns of what a linear head reads: a row for each window, or each labelled token."""

    def extract(model: PreTrainedModel, batch: Batch) -> Iterable[np.ndarray]:
        encoded, _ = model.base_model.read(batch["input_ids"], batch["attention_mask"])
        inputs = model.head(model.head_inputs(encoded, batch.get("covariates")))[..., columns]
        return _rows(gather_positions(inputs, encoded.position) if model.per_token else inputs, batch)

    return _run(model, encodings, extract)


def pooled(logits: np.ndarray, encoding: Encoding, problem_type: str) -> np.ndarray:
    """A recording's rows, from what its windows gave."""
    if len(logits) == len(encoding.truth):
        return logits
    owner = torch.zeros(len(logits), dtype=torch.long)
    shares = torch.full((len(logits),), 1 / len(logits))
    return pool_windows(torch.from_numpy(logits), owner, shares, problem_type).numpy()


def model_logits(model: PreTrainedModel, encodings: Sequence[Encoding]) -> list[np.ndarray]:
    """For each recording, `(rows, outputs)`."""

    def extract(model: PreTrainedModel, batch: Batch) -> Iterable[np.ndarray]:
        return _rows(model(**{name: value for name, value in batch.items() if name != "labels"}).logits, batch)

    found = _run(model, encodings, extract)
    return [
        pooled(logits, encoding, model.config.problem_type) for logits, encoding in zip(found, encodings, strict=True)
    ]
