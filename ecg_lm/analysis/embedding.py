"""A vector for each recording."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import torch
from transformers import AutoModel, AutoModelForMaskedLM, PreTrainedModel

from ..errors import EcgError
from ..io.read import iter_batch
from ..io.recording import BeatTimes, Recording, RecordingLike, Source
from ..models.loading import load_pair
from ..models.modeling_text import EcgTextModel
from ..pipelines.base import LANGUAGE_BATCH_TOKENS, run_windows, window_tokens
from ..pipelines.inputs import is_mostly_unreadable, open_for, prepare_for, varying_columns, warn_if_implausible
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from ..tokenization.encoding import Tokens, pad_column, windows, with_special_tokens
from ..tokenization.vocabulary import NOISE_ID, PAD_ID

_LONGEST_WINDOW = 600  # seconds that a model which summarizes at `[CLS]` reads at once
_POOLED_BATCH_TOKENS = 70_000  # such a model is not asked for each token's state, so a token takes little memory


def _load(model: PathLike) -> tuple[PreTrainedModel, EcgTokenizer]:
    try:
        return load_pair(model, AutoModel)
    except EcgError:
        with suppress(EcgError):  # a BERT that was pretrained as a masked model has no pooler, and needs none
            network, tokenizer = load_pair(model, AutoModelForMaskedLM)
            return network.base_model, tokenizer
        raise


def _room(model: PreTrainedModel) -> int:
    """The tokens of a window, without the two special ones."""
    positions = getattr(model.config, "max_position_embeddings", None)
    if positions is None:
        return window_tokens(model)
    # RoBERTa and its kin count their positions from after the padding id.
    unused = getattr(getattr(model, "embeddings", None), "padding_idx", -1) + 1
    return min(window_tokens(model), positions - unused - 2)


def _mean_state(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """The mean of the last states over all tokens, read in windows of whole token groups where those fit."""
    room, cuts = _room(model), tokens.cuts()
    inside_wide_groups = [np.arange(cuts[at], cuts[at + 1], room) for at in np.flatnonzero(np.diff(cuts) > room)]
    spans = windows(np.unique(np.concatenate([cuts, *inside_wide_groups])), room, 0, overflow=True, from_right=False)
    total = 0.0
    for first, output in run_windows(model, tokens.ids, spans, LANGUAGE_BATCH_TOKENS):
        for states, (start, stop) in zip(output.last_hidden_state, spans[first:], strict=False):
            total += states[1 : stop - start + 1].float().sum(0).cpu().numpy()
    return np.asarray(total / len(tokens.ids))


def embedding_windows(tokens: Tokens, sampling_rate: float) -> list[np.ndarray]:
    """The ids of the fewest equal windows of up to ten minutes, but for those in which every lead is off."""
    if tokens.group_spans is None:
        return [tokens.ids]
    ends = tokens.group_spans[:, 1]
    count = int(np.ceil(ends[-1] / (_LONGEST_WINDOW * sampling_rate)))
    if count <= 1:
        return [tokens.ids]
    # A template beat ends with the last group of the time that it describes, and so stays with it.
    firsts = np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)[1:-1], side="right")
    pieces = np.split(tokens.ids, tokens.cuts()[firsts])
    return [ids for ids in pieces if (ids != NOISE_ID).any()] or [tokens.ids]


def _like_lengths(rows: Sequence[np.ndarray]) -> Iterator[list[int]]:
    """Indices of the rows in batches, the longest first, so that little is padding."""
    order = sorted(range(len(rows)), key=lambda index: -len(rows[index]))
    while order:
        size = max(1, _POOLED_BATCH_TOKENS // len(rows[order[0]]))
        yield order[:size]
        order = order[size:]


@torch.inference_mode()
def recording_vectors(model: PreTrainedModel, recordings: Sequence[list[np.ndarray]]) -> np.ndarray:
    """`(recordings, size)`: the mean of `pooler_output` over each recording's windows of ids."""
    rows = [with_special_tokens(ids) for own in recordings for ids in own]
    pooled = np.empty((len(rows), model.pooled_size), np.float32)
    for batch in _like_lengths(rows):
        padded = np.stack([pad_column(rows[index], len(rows[batch[0]]), PAD_ID) for index in batch])
        encoded, _ = model.read(torch.from_numpy(padded).to(model.device))
        pooled[batch] = encoded.pooled.float().cpu().numpy()
    ends = np.cumsum([len(own) for own in recordings])
    return np.stack([own.mean(axis=0) for own in np.split(pooled, ends[:-1])])


@contextmanager
def _naming(number: int) -> Iterator[None]:
    """An error about any but the first recording says which it is."""
    try:
        yield
    except EcgError as error:
        if number == 1:
            raise
        raise EcgError(f"Recording {number}: {error}") from error


class Embedder:
    """A model, loaded once, that turns batches of recordings into `(recordings, size)`."""

    def __init__(self, model: PathLike) -> None:
        self.network, self.tokenizer = _load(model)

    def __call__(
        self,
        recordings: Iterable[RecordingLike | BeatTimes],
        sampling_rate: float | None = None,
        unit: str | None = None,
    ) -> np.ndarray:
        def each_source() -> Iterator[Source]:
            for number, item in enumerate(recordings, 1):
                with _naming(number):
                    source = self.read(open_for(self.network.config, item, sampling_rate=sampling_rate, unit=unit))
                yield source

        vectors, done = [], 0
        for batch in in_batches(each_source(), lambda source: source, "embedding"):
            vectors.append(self.vectors(batch, done))
            done += len(batch)
        if not vectors:
            raise EcgError("The batch is empty. Give at least one recording.")
        return np.concatenate(vectors)

    def read(self, source: Source) -> Source:
        """One opened source as the model reads it, with a warning for each of its faults."""
        if isinstance(source, Recording) and not varying_columns(source):
            raise EcgError("The recording is flat or missing, so it has no vector. Check its leads, or leave it out.")
        if isinstance(source, BeatTimes) and isinstance(self.network, EcgTextModel):
            raise EcgError("The text model learned from signals, but only beat times were given. Give the ECG itself.")
        return prepare_for(self.network.config, self.tokenizer, source)

    def vectors(self, sources: Sequence[Source], done: int = 0) -> np.ndarray:
        """`(sources, size)`, for a batch of what `read` gave, after `done` others."""
        batch = self.tokenizer.encode_batch(sources)
        for number, (tokens, source) in enumerate(zip(batch, sources, strict=True), done + 1):
            with _naming(number):
                self._check(tokens, source)
        if getattr(self.network.config, "summarizes_at_cls", False):
            rates = [source.sampling_rate for source in sources]
            return recording_vectors(self.network, list(map(embedding_windows, batch, rates)))
        return np.stack([_mean_state(self.network, tokens) for tokens in batch])

    def _check(self, tokens: Tokens, source: Source) -> None:
        """Clean time without beats, such as VF, has a vector, except from the text model, which never saw any."""
        if not len(tokens.ids):
            raise EcgError("The recording gives no tokens, so it has no vector. Give a longer one, with beats.")
        if len(tokens.peaks):
            warn_if_implausible(tokens, source)
        elif is_mostly_unreadable(tokens, source) or isinstance(self.network, EcgTextModel):
            raise EcgError("No beats were found, so the recording has no vector. Check its sampling rate and leads.")


def embed(
    recordings: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
    sampling_rate: float | None = None,
    *,
    model: PathLike = "base-v2",
    unit: str | None = None,
) -> np.ndarray:
    """A vector for a recording, `(size,)`, or for each of a batch, `(recordings, size)`.

    `base-v2`, `lm-v2` and the models trained from them give their `pooler_output`. They read up to ten minutes whole,
    and a longer recording as the mean over equal windows. Any other model gives the mean of its last states.

    Args:
        recordings: Whatever the model's tokenizer takes, beat times included, or paths.
        sampling_rate: In Hz, for recordings that state none.
        model: A shipped name, a folder or a Hub id.
        unit: `"mV"`, `"uV"` or `"V"` for recordings that state none, or `"none"` to go on without their size.

    Raises:
        EcgError: For a recording that is flat or unreadable, or whose unit is in doubt.
    """
    embedder = Embedder(model)
    has_spare_axis = getattr(recordings, "ndim", None) == 3 and getattr(recordings, "shape", ())[:1] == (1,)
    batch = None if has_spare_axis else iter_batch(recordings)
    vectors = embedder([recordings] if batch is None else batch, sampling_rate, unit)  # type: ignore[list-item]
    return vectors[0] if batch is None else vectors
