"""A vector for each recording."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
from transformers import AutoModel, AutoModelForMaskedLM, PreTrainedModel

from ..errors import EcgError, EcgWarning
from ..io.beat_times import BeatTimes
from ..io.read import as_source, iter_batch
from ..io.recording import RecordingLike
from ..models.loading import load_pair
from ..pipelines.base import run_windows
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import in_batches
from ..tokenization.encoding import Tokens, pad_column, windows, with_special_tokens
from ..tokenization.vocabulary import NOISE_ID, PAD_ID
from .windows import BATCH_TOKENS, window_tokens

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
    for first, output in run_windows(model, tokens.ids, spans, BATCH_TOKENS):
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


class Embedder:
    """A model, loaded once, that turns batches of recordings into `(recordings, size)`."""

    def __init__(self, model: PathLike) -> None:
        self.network, self.tokenizer = _load(model)

    def __call__(
        self, recordings: Iterable[RecordingLike | BeatTimes], sampling_rate: float | None = None
    ) -> np.ndarray:
        sources = (as_source(item, sampling_rate) for item in recordings)
        vectors = []
        for batch in in_batches(sources, lambda source: source, "embedding"):
            rates = [source.sampling_rate for source in batch]
            vectors.append(self._vectors(self.tokenizer.encode_batch(batch), rates))
        if not vectors:
            raise EcgError("The batch is empty. Give at least one recording.")
        return np.concatenate(vectors)

    def _vectors(self, batch: Sequence[Tokens], rates: Sequence[float]) -> np.ndarray:
        for tokens in batch:
            if not len(tokens.ids):
                raise EcgError("The recording gives no tokens, so it has no vector. Give a longer one, with beats.")
            if (tokens.ids == NOISE_ID).all():
                message = "None of the recording can be read, so its vector says nothing of the heart."
                warnings.warn(message, EcgWarning, stacklevel=4)
        if getattr(self.network.config, "summarizes_at_cls", False):
            return recording_vectors(self.network, list(map(embedding_windows, batch, rates)))
        return np.stack([_mean_state(self.network, tokens) for tokens in batch])


def embed(
    recordings: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
    sampling_rate: float | None = None,
    *,
    model: PathLike = "base-v2",
) -> np.ndarray:
    """A vector for a recording, `(size,)`, or for each of a batch, `(recordings, size)`.

    `base-v2`, `lm-v2` and the models trained from them give their `pooler_output`. They read up to ten minutes whole,
    and a longer recording as the mean over equal windows. Any other model gives the mean of its last states.

    Args:
        recordings: Whatever the model's tokenizer takes, beat times included, or paths.
        sampling_rate: In Hz, for recordings that state none.
        model: A shipped name, a folder or a Hub id.
    """
    embedder = Embedder(model)
    has_spare_axis = getattr(recordings, "ndim", None) == 3 and getattr(recordings, "shape", ())[:1] == (1,)
    batch = None if has_spare_axis else iter_batch(recordings)
    vectors = embedder([recordings] if batch is None else batch, sampling_rate)  # type: ignore[list-item]
    return vectors[0] if batch is None else vectors
