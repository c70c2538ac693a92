"""One recording's token arrays, their windows, and padded or truncated batches. No token passes through a string."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from transformers import BatchEncoding, TensorType

from ..errors import EcgError
from ..io.recording import BeatTimes, Recording
from ..signal.quality import Quality
from .vocabulary import CLS_ID, NOISE_ID, PAD_ID, SEP_ID

# What each column holds at a padded position.
PADDING = {
    "input_ids": PAD_ID,
    "attention_mask": 0,
    "token_type_ids": 0,
    "special_tokens_mask": 1,
    "offset_mapping": 0,
    "beat_index": -1,
}

Columns = dict[str, np.ndarray]


class Request(NamedTuple):
    """What is to be tokenized. `peaks` are a recording's known beats."""

    source: Recording | BeatTimes
    peaks: ArrayLike | None = None
    max_bpm: float | None = None


@dataclass
class Tokens:
    """One recording's tokens, without special tokens. Positions are samples of the caller's signal.

    Attributes:
        ids: `(tokens,)`.
        beat_index: `(tokens,)`, each token's index into `peaks`; -1 for a token that belongs to no beat.
        offsets: `(tokens, 2)`, the samples that each token describes, if they were asked for.
        peaks: `(beats,)`.
        unreadable: `(stretches, 2)`, start and stop.
        starts: `(groups,)`, the first token of each group, for a vocabulary that has more than beats.
        group_spans: `(groups, 2)`, the time that each of those stands for. A template beat's is empty.
        quality: Of each second of each lead, for the same vocabularies.
    """

    ids: np.ndarray
    beat_index: np.ndarray
    offsets: np.ndarray | None = None
    peaks: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    unreadable: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    starts: np.ndarray | None = None
    group_spans: np.ndarray | None = None
    quality: Quality | None = None

    @property
    def moment_spans(self) -> np.ndarray | None:
        """The released name of `group_spans`."""
        return self.group_spans

    def cuts(self) -> np.ndarray:
        """Where the sequence may be cut: before each beat, other group or lone token, and at the end."""
        if self.starts is not None:
            return np.append(self.starts, len(self.ids))
        opens = np.ones(len(self.ids) + 1, bool)
        opens[1:-1] = (self.beat_index[1:] != self.beat_index[:-1]) | (self.beat_index[1:] < 0)
        return np.flatnonzero(opens)

    def beat_starts(self) -> np.ndarray:
        """The index of each beat's first token."""
        cuts = self.cuts()[:-1]
        return cuts[self.beat_index[cuts] >= 0]


def with_special_tokens(ids: np.ndarray) -> np.ndarray:
    """`[CLS] ids [SEP]`."""
    return np.concatenate([[CLS_ID], ids, [SEP_ID]])


def _too_little_room(room: int, needed: int) -> EcgError:
    return EcgError(
        f"max_length leaves room for {room} tokens, but a beat, or a template beat with all its leads, takes {needed}. "
        f"Raise max_length by at least {needed - room}."
    )


def windows(cuts: np.ndarray, room: int, stride: int, overflow: bool, from_right: bool) -> list[tuple[int, int]]:
    """Windows of at most `room` tokens that start and stop at cuts. Overlaps are `stride` rounded up to a cut."""
    total = int(cuts[-1])
    if total <= room:
        return [(0, total)]
    if from_right:
        return [(total - b, total - a) for a, b in windows(total - cuts[::-1], room, stride, overflow, False)]
    if room < (widest := np.diff(cuts).max()):
        raise _too_little_room(room, widest)
    if overflow and not 0 <= stride < room:
        raise EcgError(f"stride is {stride}, but a window holds {room} tokens. Use a stride from 0 to {room - 1}.")
    found, first = [], 0
    while True:
        last = int(np.searchsorted(cuts, cuts[first] + room, side="right")) - 1
        found.append((int(cuts[first]), int(cuts[last])))
        if not overflow or cuts[last] == total:
            return found
        overlapping = int(np.searchsorted(cuts, cuts[last] - stride, side="right")) - 1
        first = max(overlapping, int(np.searchsorted(cuts, cuts[last + 1] - room)))  # always reach a new beat


def truncated(cuts: np.ndarray, templates: np.ndarray, room: int, from_right: bool) -> np.ndarray:
    """The positions of the first or last token groups that fit in `room` tokens.

    Only a template beat describes every lead, and it follows its beats. So if none would be kept, beats make way for
    the nearest one. `templates` are their indices among the groups.
    """
    if from_right:
        mirrored = truncated(cuts[-1] - cuts[::-1], len(cuts) - 2 - templates[::-1], room, False)
        return cuts[-1] - 1 - mirrored[::-1]
    ((_, stop),) = windows(cuts, room, 0, overflow=False, from_right=False)
    if not len(templates) or cuts[templates[0]] < stop:
        return np.arange(stop)
    template = np.arange(cuts[templates[0]], cuts[templates[0] + 1])
    stop = cuts[np.searchsorted(cuts, room - len(template), side="right") - 1]
    return np.append(np.arange(stop), template)


def window_columns(tokens: Tokens, kept: slice | np.ndarray, names: list[str], special: bool) -> Columns:
    """The named columns of one window: a slice of the tokens, or their positions."""
    length = len(tokens.ids[kept])
    sources = {"input_ids": tokens.ids, "beat_index": tokens.beat_index, "offset_mapping": tokens.offsets}
    columns = {}
    for name in names:
        source, edge = sources.get(name), int(special)
        shape = (length + 2 * edge, 2) if name == "offset_mapping" else (length + 2 * edge,)
        column = np.full(shape, PADDING[name], np.int64)
        column[edge : len(column) - edge] = 0 if source is None else source[kept]
        if name == "attention_mask":
            column[:] = 1
        elif name == "input_ids" and special:
            column[[0, -1]] = CLS_ID, SEP_ID
        columns[name] = column
    return columns


def pad_column(column: np.ndarray, length: int, value: float, left: bool = False) -> np.ndarray:
    """Lengthen the first axis to `length`."""
    if len(column) >= length:
        return column
    filler = np.full((length - len(column), *column.shape[1:]), value, column.dtype)
    return np.concatenate([filler, column] if left else [column, filler])


class EcgEncoding(BatchEncoding):
    """A `BatchEncoding` whose words are beats."""

    _beats: tuple[np.ndarray, ...] = ()
    _vocabulary: str | None = None

    def marked(self, vocabulary: str | None) -> Self:
        """Note a vocabulary's fingerprint on a torch tensor of ids, so that another vocabulary's model refuses it."""
        self._vocabulary = vocabulary
        if hasattr(input_ids := self.get("input_ids"), "requires_grad"):
            input_ids.vocabulary = vocabulary
        return self

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any encoding. The ids stay marked."""
        return super().to(*args, **kwargs).marked(self._vocabulary)

    def word_ids(self, batch_index: int = 0) -> list[int | None]:
        """Each token's beat index; None for special, padding and unreadable tokens."""
        if not self._beats:
            raise EcgError("This copy of the encoding has no beat indices. Tokenize with return_beat_index=True.")
        return [None if beat < 0 else beat for beat in self._beats[batch_index].tolist()]


def stack(rows: list[Columns], names: list[str], batched: bool, tensor_type: str | TensorType | None) -> EcgEncoding:
    """Rows as lists, or as tensors with a batch axis."""
    data: dict[str, Any] = {}
    if tensor_type is None:
        data = {name: [row[name].tolist() for row in rows] if batched else rows[0][name].tolist() for name in names}
    elif len({len(row["input_ids"]) for row in rows}) > 1:
        raise EcgError("The rows differ in length and cannot form a tensor. Pass padding=True.")
    else:
        data = {name: np.stack([row[name] for row in rows]) for name in names}
    encoding = EcgEncoding(data, tensor_type=tensor_type)
    encoding._beats = tuple(row["beat_index"] for row in rows)
    return encoding


# The windows in which a long recording is classified, the same in training and in use.

_HOPS = 3  # windows that cover each instant
_MOST_LOST = 0.8  # the share of a window that may be unreadable


class TimeWindows(NamedTuple):
    """Each window's first and last sample, and its `(start, stop)` in tokens."""

    starts: np.ndarray
    stops: np.ndarray
    spans: list[tuple[int, int]]


def _group_windows(tokens: Tokens, spans: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> TimeWindows:
    """The windows that hold a beat or a clean second without one."""
    cuts, middles = tokens.cuts(), spans.mean(axis=1)
    low = np.searchsorted(middles, starts)
    high = np.searchsorted(middles, stops, side="right")
    keep = high > low
    for window, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        lost = np.diff(tokens.unreadable.clip(start, stop)).sum()
        keep[window] &= lost < _MOST_LOST * (stop - start) or (len(starts) == 1 and len(tokens.peaks) > 0)
    found = list(zip(cuts[low[keep]].tolist(), cuts[high[keep]].tolist(), strict=True))
    return TimeWindows(starts[keep], stops[keep], found)


def time_windows(tokens: Tokens, length: int, sampling_rate: float, seconds: float | None) -> TimeWindows:
    """Overlapping windows of wave tokens that hold beats. A recording of up to two windows stays whole."""
    starts, stops = np.array([0]), np.array([length])
    if seconds and length > 2.05 * seconds * sampling_rate:
        size = int(seconds * sampling_rate)
        starts = np.append(np.arange(0, length - size, size // _HOPS), length - size)
        stops = starts + size
    if tokens.group_spans is not None:
        return _group_windows(tokens, tokens.group_spans, starts, stops)
    low = np.searchsorted(tokens.peaks, starts)
    high = np.searchsorted(tokens.peaks, stops)
    keep = high - low >= (3 if len(starts) > 1 else 1)
    firsts = tokens.beat_starts()
    width = (len(tokens.ids) - len(tokens.unreadable)) // max(1, len(firsts))
    # An unreadable stretch that touches a window's first or last beat belongs to the window.
    opens = np.append(0, firsts + width)
    closes = np.append(firsts, len(tokens.ids))
    spans = list(zip(opens[low[keep]].tolist(), closes[high[keep]].tolist(), strict=True))
    return TimeWindows(starts[keep], stops[keep], spans)


def step_windows(ids: np.ndarray, window: int | None) -> list[tuple[int, int]]:
    """Half-overlapping `(start, stop)` of timestep tokens, with room for two special ones; gaps are avoided."""
    size = min(len(ids), (window or len(ids) + 2) - 2)
    starts = np.unique(np.append(np.arange(0, len(ids) - size, max(1, size // 2)), len(ids) - size))
    missing = np.append(0, np.cumsum(ids == NOISE_ID))
    gaps = missing[starts + size] - missing[starts]
    return [(start, start + size) for start in starts[gaps <= max(gaps.min(), size // 4)].tolist()]
