"""A vector for each recording."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from transformers import AutoModel, AutoModelForMaskedLM, PreTrainedModel

from ..errors import EcgError
from ..io.leads import LeadChoice
from ..io.recording import BeatTimes, Recording, RecordingLike, Source
from ..models.loading import load_pair
from ..models.modeling_text import EcgTextModel
from ..models.running import by_row
from ..pipelines.base import LANGUAGE_BATCH_TOKENS, run_windows, window_tokens
from ..pipelines.inputs import (
    cable_notes,
    is_mostly_unreadable,
    open_for,
    prepare_for,
    varying_columns,
    warn_if_implausible,
    warn_of,
)
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import Calls, Steps, run_calls
from ..tokenization.encoding import Tokens, windows, with_special_tokens
from ..tokenization.vocabulary import NOISE_ID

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
    return np.asarray(total / max(1, len(tokens.ids)))


def embedding_windows(tokens: Tokens, sampling_rate: float) -> list[np.ndarray]:
    """The ids of the fewest equal windows of up to ten minutes, but for those in which every lead is off."""
    if tokens.group_spans is None or not len(tokens.ids):
        return [tokens.ids]
    ends = tokens.group_spans[:, 1]
    count = int(np.ceil(ends[-1] / (_LONGEST_WINDOW * sampling_rate)))
    if count <= 1:
        return [tokens.ids]
    # A template beat ends with the last group of the time that it describes, and so stays with it.
    firsts = np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)[1:-1], side="right")
    pieces = np.split(tokens.ids, tokens.cuts()[firsts])
    return [ids for ids in pieces if (ids != NOISE_ID).any()] or [tokens.ids]


def recording_vectors(model: PreTrainedModel, recordings: Sequence[list[np.ndarray]]) -> np.ndarray:
    """`(recordings, size)`: the mean of `pooler_output` over each recording's windows of ids."""
    rows = [with_special_tokens(ids) for own in recordings for ids in own]
    pooled = by_row(model, lambda ids, _: model.read(ids)[0].pooled.float().cpu().numpy(), rows, _POOLED_BATCH_TOKENS)
    ends = np.cumsum([len(own) for own in recordings])
    return np.stack([own.mean(axis=0) for own in np.split(np.stack(pooled), ends[:-1])])


class Embedded(NamedTuple):
    """A recording's vector, and what tells whether it means anything."""

    vector: np.ndarray
    tokens: Tokens
    source: Source
    notes: list[str]


class Embedder:
    """A model, loaded once. Call it as `embed`."""

    def __init__(self, model: PathLike) -> None:
        self.network, self.tokenizer = _load(model)

    def __call__(self, recordings: object, sampling_rate: float | None = None, **options: Any) -> np.ndarray:
        steps = Steps(partial(open_for, self.network.config), self.read, self.run_batch, self.checked, lambda own: own)
        calls = Calls.of(recordings, {"sampling_rate": sampling_rate, **options})
        if getattr(recordings, "ndim", None) == 3 and calls.total == 1:  # one recording, with a spare axis
            calls = calls._replace(is_batch=False)
        found = run_calls(steps, calls, "embedding")
        if not calls.is_batch:
            return found
        if not (vectors := list(found)):
            raise EcgError("The batch is empty. Give at least one recording.")
        missing = np.full_like(next(vector for vector in vectors if vector is not None), np.nan)
        return np.stack([missing if vector is None else vector for vector in vectors])

    def read(self, source: Source) -> Source:
        """One opened source as the model reads it, with a warning for each of its faults."""
        if isinstance(source, Recording) and not varying_columns(source):
            raise EcgError("The recording is flat or missing, so it has no vector. Check its leads, or leave it out.")
        if isinstance(source, BeatTimes) and isinstance(self.network, EcgTextModel):
            raise EcgError("The text model learned from signals, but only beat times were given. Give the ECG itself.")
        return prepare_for(self.network.config, self.tokenizer, source, check_cables="from tokens")

    def run_batch(self, sources: Sequence[Source]) -> list[Embedded]:
        """For some of what `read` gave."""
        batch = self.tokenizer.encode_batch(sources)
        if getattr(self.network.config, "summarizes_at_cls", False):
            rates = [source.sampling_rate for source in sources]
            vectors = list(recording_vectors(self.network, list(map(embedding_windows, batch, rates))))
        else:
            vectors = [_mean_state(self.network, tokens) for tokens in batch]
        notes = cable_notes(self.tokenizer, zip(sources, batch, repeat(None)))
        return list(map(Embedded, vectors, batch, sources, notes))

    def checked(self, embedded: Embedded) -> np.ndarray:
        """Clean time without beats, such as VF, has a vector, except from the text model, which never saw any."""
        vector, tokens, source, notes = embedded
        if not len(tokens.ids):
            raise EcgError("The recording gives no tokens, so it has no vector. Give a longer one, with beats.")
        warn_of(notes)
        if len(tokens.peaks):
            warn_if_implausible(tokens, source)
        elif is_mostly_unreadable(tokens, source) or isinstance(self.network, EcgTextModel):
            raise EcgError("No beats were found, so the recording has no vector. Check its sampling rate and leads.")
        return vector


def embed(
    recordings: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
    sampling_rate: float | None = None,
    *,
    model: PathLike = "base-v2",
    lead: LeadChoice = None,
    unit: str | None = None,
) -> np.ndarray:
    """A vector for a recording, `(size,)`, or for each of a batch, `(recordings, size)`.

    `base-v2`, `lm-v2` and the models trained from them give their `pooler_output`. They read up to ten minutes whole,
    and a longer recording as the mean over equal windows. Any other model gives the mean of its last states.

    Args:
        recordings: Whatever the model's tokenizer takes, beat times included, or paths.
        sampling_rate: In Hz, for recordings that state none.
        model: A shipped name, a folder or a Hub id.
        lead: The leads to read, as in `"II"` or `"I,II,V2"`. The default is every ECG lead.
        unit: `"mV"`, `"uV"` or `"V"` for recordings that state none, or `"none"` to go on without their size.

    Raises:
        EcgError: For a recording that is flat or unreadable, or whose unit is in doubt. Among others that can be used,
            such a one is named in a warning, and its row is NaN.
    """
    return Embedder(model)(recordings, sampling_rate, lead=lead, unit=unit)
