"""The calling conventions and files that both ECG tokenizers share."""

import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import count
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from transformers import PreTrainedTokenizer, TensorType
from transformers.tokenization_utils_base import LARGE_INTEGER, TruncationStrategy
from transformers.utils import PaddingStrategy

from ..errors import EcgError, EcgWarning, check_choice
from ..io.memory import numpy_rows
from ..io.read import iter_batch, split_batch
from ..io.recording import BeatTimes, Recording, RecordingLike
from ..outputs import keep_earlier
from ..quiet import say
from ..remote_code import SharedByImport, add_remote_code
from ..signal.threads import progress_bar
from ..storage import PathLike, atomic_folder
from .batching import each_recording, numbered, per_item, shared_leads
from .encoding import PADDING, EcgEncoding, Tokens, pad_column, stack, truncated, window_columns, windows
from .vocabulary import CLS_ID, FILES, PAD_ID, SEP_ID, SPECIAL_TOKENS, UNK_ID, Vocabulary

_SIGNAL_OPTIONS = ("sampling_rate", "peaks", "lead", "leads", "unit", "max_bpm")
_OPTIONAL_COLUMNS = {
    "return_token_type_ids": "token_type_ids",
    "return_special_tokens_mask": "special_tokens_mask",
    "return_offsets_mapping": "offset_mapping",
    "return_beat_index": "beat_index",
}
_OTHER_OPTIONS = ("return_attention_mask", "return_length", "verbose", "split_special_tokens")
_SAVED_FILES = (*FILES.values(), "tokenizer_config.json")
_NO_SIGNAL = object()  # stands in for the signal when only beat times are given
_LONGEST_TWO_NAMES = 200  # characters

TextOrRecordings = RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes] | None
Call = tuple[RecordingLike | BeatTimes | None, Mapping[str, Any]]  # a recording, and options of `encode_recording`


def _peak_lists(peaks: object) -> list[object] | None:
    """A stand-in for each recording if `peaks` holds a list for each of several; None if it is one recording's."""
    if not (isinstance(peaks, Iterable) and isinstance(peaks, Sized) and getattr(peaks, "ndim", None) != 0):
        return None
    return [_NO_SIGNAL] * len(peaks) if np.ndim(next(iter(peaks), 0)) else None


def _joined_words(words: Sequence[Any]) -> str | list[str]:
    """Token text from a list of names, or from a batch of such lists."""
    return " ".join(words) if not words or isinstance(words[0], str) else [" ".join(row) for row in words]


def _call(item: Any, options: Mapping[str, Any]) -> Call:
    """A recording with the options that were given for it."""
    return None if item is _NO_SIGNAL else item, {name: value for name, value in options.items() if value is not None}


def _json_or_empty(path: Path) -> dict[str, Any]:
    """Empty if there is no such file, or it holds something else."""
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return saved if isinstance(saved, dict) else {}


def _make_way(folder: Path, fingerprint: str, overwrite: bool) -> None:
    """Before a vocabulary is saved: keep another that is there, and with it the model that reads that one."""
    earlier = _json_or_empty(folder / FILES["vocabulary_file"]).get("fingerprint")
    if earlier is None:
        in_the_way = [name for name in _SAVED_FILES if (folder / name).exists()]
        if in_the_way and not overwrite:
            raise EcgError(
                f"Saving into {folder} would replace files of another tokenizer: {', '.join(in_the_way)}. "
                "Choose another folder, or pass overwrite=True."
            )
    elif earlier != fingerprint:
        # A model that does not name the earlier vocabulary may just have been saved, to go with this one.
        tied = _json_or_empty(folder / "config.json").get("vocabulary") == earlier
        alone = not (folder / "config.json").exists()
        if tied or alone:
            keep_earlier(folder)
            return
        kept = next(each for number in count(1) if not (each := folder / f"earlier-{number}").exists())
        kept.mkdir()
        for name in _SAVED_FILES:
            if (folder / name).exists():
                os.replace(folder / name, kept / name)
        say(f"{folder} held another vocabulary. That one is kept in {kept}.")


class EcgTokenizer(SharedByImport, PreTrainedTokenizer):
    """Base class. Call it as any tokenizer, with a recording in place of text.

    A recording is an array with `sampling_rate=`, a DataFrame, a `Recording`, a `Path`, or a mapping with `array` and
    `sampling_rate`. A string is token text. A list, a 3-D array, a data set's column or any iterable is a batch.
    `truncation=True` cuts to the window of the model that the tokenizer was saved with, if that has one.
    It cuts between token groups, and keeps a template beat, since only that describes every lead.
    A causal model's tokenizer has `add_sep_token=False`, since what it gives is to be continued.
    """

    reads_all_leads = False  # whether it describes any set of leads, and time without beats
    reads_millivolts = False  # whether its ids depend on the size of the values
    vocab_files_names = FILES | {"model_config_file": "config.json"}  # fetched with them, for its length limit
    model_input_names = ["input_ids", "attention_mask"]

    def __init__(
        self,
        vocabulary_file: str | None = None,
        arrays_file: str | None = None,
        vocabulary: Vocabulary | None = None,
        add_sep_token: bool = True,
        model_config_file: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.vocabulary = vocabulary or Vocabulary.load(vocabulary_file, arrays_file)
        self._prepare()
        config = _json_or_empty(Path(model_config_file)) if model_config_file else {}
        self._positions = config.get("max_position_embeddings")
        limit = self._positions or config.get("window")
        if limit and (kwargs.get("model_max_length") or np.inf) > LARGE_INTEGER:  # transformers' mark for no limit
            kwargs["model_max_length"] = limit
        self.add_sep_token = add_sep_token
        super().__init__(**(SPECIAL_TOKENS | kwargs | ({} if add_sep_token else {"add_sep_token": False})))

    def _prepare(self) -> None:
        """Derive whatever encoding needs from `self.vocabulary`."""
        raise NotImplementedError

    def encode_recording(
        self, recording: RecordingLike | BeatTimes | None, sampling_rate: float | None = None, **options: Any
    ) -> Tokens:
        """One recording's tokens as arrays: the fast path, with no special tokens."""
        raise NotImplementedError

    def encode_batch(
        self, recordings: Iterable[RecordingLike | BeatTimes], sampling_rate: float | None = None, **options: Any
    ) -> list[Tokens]:
        """`encode_recording` for each of many, with the same results. `wave-v2` shares them among the cores.

        The recordings are read as they are needed, so they may come from a generator. The options hold for all.
        """
        offsets = options.pop("offsets", False)
        options["sampling_rate"] = sampling_rate
        calls = ((item, options) for item in numpy_rows(recordings))
        return self.encode_calls(calls, offsets, len(recordings) if isinstance(recordings, Sized) else None)

    def encode_calls(self, calls: Iterable[Call], offsets: bool = False, total: int | None = None) -> list[Tokens]:
        """`encode_batch` for pairs of a recording and its own options. `total` is their number, if known."""
        found = []
        for number, (item, options) in enumerate(progress_bar(calls, "tokenizing", total, "recording"), 1):
            with numbered(number, total):
                found.append(self.encode_recording(item, offsets=offsets, **options))
        return found

    def rebuild(self, recording: Recording, peaks: np.ndarray, sampling_rate: float) -> tuple[np.ndarray, np.ndarray]:
        """A recording's preferred lead as its tokens give it back, and the time in that of each peak, in seconds."""
        raise NotImplementedError

    def bits(self, ids: np.ndarray) -> float:
        """What the ids take to store, each with just enough bits to tell it from the others of its field."""
        raise NotImplementedError

    def train_new_from_iterator(
        self,
        text_iterator: Iterable[RecordingLike | Iterable[RecordingLike]],
        vocab_size: int | None = None,
        length: int | None = None,
        new_special_tokens: Sequence[str] | None = None,
        special_tokens_map: Mapping[str, str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Learn a new vocabulary with this one's settings.

        Args:
            text_iterator: Recordings, or batches of them, or a `datasets.Dataset`.
            vocab_size: The most tokens that a wave vocabulary may have, from which its number of clusters follows.
            length: Unused.
            new_special_tokens: Added to a wave vocabulary.
            special_tokens_map: Not supported, since models know the special tokens by their ids.
            **kwargs: `sampling_rate`, `unit`, `seed`, and any change to the settings, as for training.
        """
        if special_tokens_map:
            raise EcgError("The special tokens of an ECG vocabulary cannot be renamed. Leave out special_tokens_map.")

        def recordings() -> Iterator[Any]:
            for item in each_recording(text_iterator, None):
                batch = iter_batch(item)
                yield from [item] if batch is None else batch

        new = self._train_like(recordings(), vocab_size, **kwargs)
        new.add_tokens(list(new_special_tokens or ()), special_tokens=True)
        new.padding_side, new.truncation_side = self.padding_side, self.truncation_side
        return new

    def _train_like(self, recordings: Iterable[RecordingLike], vocab_size: int | None, **changes: Any) -> Self:
        raise NotImplementedError

    def model_settings(self) -> dict[str, Any]:
        """What a model's config must know to read this tokenizer's ids."""
        raise NotImplementedError

    def _text_tokens(self, ids: np.ndarray) -> Tokens:
        """Ids that came as text, with as much of their grouping as they show."""
        return Tokens(ids, np.full(len(ids), -1))

    def _template_groups(self, tokens: Tokens) -> np.ndarray:
        """The indices of the token groups that are template beats, which truncation spares."""
        return np.empty(0, np.int64)

    @staticmethod
    def _flat_ids(ids: ArrayLike) -> np.ndarray:
        """One sequence of ids, from a list, an array or a tensor, with or without a batch axis of one."""
        array = np.asarray(ids.cpu() if hasattr(ids, "cpu") else ids, np.int64)
        if array.ndim > 1 and array.size != array.shape[-1]:
            raise EcgError(f"The ids have shape {array.shape}. Pass one sequence at a time.")
        return array.ravel()

    def __call__(self, text: TextOrRecordings = None, *args: Any, **kwargs: Any) -> EcgEncoding:
        """Also takes `sampling_rate`, `peaks`, `lead`, `leads`, `unit`, `max_bpm`, `return_beat_index`."""
        alone = text is None and kwargs.get("peaks") is not None
        return super().__call__(_NO_SIGNAL if alone else text, *args, **kwargs)

    def encode(self, text: TextOrRecordings = None, *args: Any, **kwargs: Any) -> list[int]:
        """The ids of what `__call__` takes."""
        return super().encode(_NO_SIGNAL if text is None else text, *args, **kwargs)

    def _batch_tokens(self, items: list[Any], options: Mapping[str, list[object]], offsets: bool) -> list[Tokens]:
        """`options` hold a value for each item. The recordings among the items are tokenized together."""
        places = [index for index, item in enumerate(items) if not isinstance(item, str)]
        calls = (_call(items[index], {name: each[index] for name, each in options.items()}) for index in places)
        encoded = iter(self.encode_calls(calls, offsets, len(places)))
        return [self._read_text(item, offsets) if isinstance(item, str) else next(encoded) for item in items]

    def _read_text(self, item: str, offsets: bool) -> Tokens:
        if offsets:
            raise EcgError("Token text has no samples to point at. Pass the signal to get offsets.")
        ids = np.array(self.convert_tokens_to_ids(super().tokenize(item)), np.int64)
        if len(ids) and (ids == UNK_ID).all() and (os.path.exists(item) or Path(item).suffix):
            raise EcgError(f"A string is token text, but {item!r} looks like a file. Pass read_recording({item!r}).")
        return self._text_tokens(ids)

    def _kept(self, tokens: Tokens, room: int, stride: int, overflow: bool) -> list[slice | np.ndarray]:
        """The tokens of each row."""
        from_right = self.truncation_side == "left"
        if overflow:
            return [slice(*span) for span in windows(tokens.cuts(), room, stride, overflow, from_right)]
        return [truncated(tokens.cuts(), self._template_groups(tokens), room, from_right)]

    def _encode_plus(
        self,
        text: TextOrRecordings,
        text_pair: object = None,
        add_special_tokens: bool = True,
        padding_strategy: PaddingStrategy = PaddingStrategy.DO_NOT_PAD,
        truncation_strategy: TruncationStrategy = TruncationStrategy.DO_NOT_TRUNCATE,
        max_length: int | None = None,
        stride: int = 0,
        is_split_into_words: bool = False,
        pad_to_multiple_of: int | None = None,
        padding_side: str | None = None,
        return_tensors: str | TensorType | None = None,
        return_overflowing_tokens: bool = False,
        **kwargs: Any,
    ) -> EcgEncoding:
        if text_pair is not None:
            raise EcgError("An ECG tokenizer takes no second sequence. Pass the rate by name: sampling_rate=.")
        for name in kwargs:
            check_choice("option", name, [*_SIGNAL_OPTIONS, *_OPTIONAL_COLUMNS, *_OTHER_OPTIONS])
        if is_split_into_words:
            text = _joined_words(cast(Sequence[Any], text))
        batch = (
            _peak_lists(kwargs.get("peaks"))
            if text is _NO_SIGNAL
            else split_batch(text, shared_leads(kwargs.get("leads")))
        )
        batched = batch is not None
        items = [text] if batch is None else batch
        if not items:
            raise EcgError("The batch is empty. Give at least one recording.")
        options = {
            name: per_item(name, kwargs.get(name), len(items)) if batched else [kwargs.get(name)]
            for name in _SIGNAL_OPTIONS
        }
        names = ["input_ids"] if kwargs.get("return_attention_mask") is False else ["input_ids", "attention_mask"]
        names += [column for option, column in _OPTIONAL_COLUMNS.items() if kwargs.get(option)]

        rows, origins = [], []
        for index, tokens in enumerate(self._batch_tokens(items, options, "offset_mapping" in names)):
            kept: list[slice | np.ndarray] = [slice(None)]
            if truncation_strategy != TruncationStrategy.DO_NOT_TRUNCATE and max_length is not None:
                room = max_length - 2 if add_special_tokens else max_length
                kept = self._kept(tokens, room, stride, return_overflowing_tokens)
            rows += [window_columns(tokens, window, [*names, "beat_index"], add_special_tokens) for window in kept]
            origins += [index] * len(kept)
        if add_special_tokens and not self.add_sep_token:
            rows = [{name: column[:-1] for name, column in row.items()} for row in rows]

        longest = max(len(row["input_ids"]) for row in rows)
        if self._positions and longest > self._positions and kwargs.get("verbose", True):
            warnings.warn(
                f"The recording has {longest:,} tokens, but this tokenizer's model reads at most {self._positions:,}. "
                "Pass truncation=True, with return_overflowing_tokens=True to get the rest as further rows.",
                EcgWarning,
                stacklevel=2,
            )
        if padding_strategy != PaddingStrategy.DO_NOT_PAD:
            length = max_length if padding_strategy == PaddingStrategy.MAX_LENGTH and max_length else longest
            length += -length % (pad_to_multiple_of or 1)
            left = (padding_side or self.padding_side) == "left"
            rows = [{k: pad_column(v, length, PADDING[k], left) for k, v in row.items()} for row in rows]
        for row, origin in zip(rows, origins, strict=True):
            row |= {"overflow_to_sample_mapping": np.array(origin), "length": np.array(len(row["input_ids"]))}
        if return_overflowing_tokens:
            names.append("overflow_to_sample_mapping")
        if kwargs.get("return_length"):
            names.append("length")
        encoding = stack(rows, names, batched or return_overflowing_tokens, return_tensors)
        return encoding.marked(self.vocabulary.fingerprint)

    def pad(self, *args: Any, **kwargs: Any) -> EcgEncoding:
        """As for any tokenizer. The stock collators call it."""
        return EcgEncoding(dict(super().pad(*args, **kwargs))).marked(self.vocabulary.fingerprint)

    def _pad(self, encoded_inputs: dict[str, list[int]], *args: Any, **kwargs: Any) -> Any:
        """Also pad offsets and beat indices, so that the stock collators can batch them."""
        padded = super()._pad(encoded_inputs, *args, **kwargs)
        for name, value in (("beat_index", -1), ("offset_mapping", [0, 0])):
            if name in padded:
                filler = [value] * (len(padded["input_ids"]) - len(padded[name]))
                values = list(padded[name])
                left = (kwargs.get("padding_side") or self.padding_side) == "left"
                padded[name] = filler + values if left else values + filler
        return padded

    def tokenize(self, text: RecordingLike | BeatTimes | None = None, **kwargs: Any) -> list[str]:
        """The names of a recording's tokens, or of the tokens in a text."""
        if isinstance(text, str):
            return super().tokenize(text, **kwargs)
        return self.convert_ids_to_tokens(self.encode_recording(text, **kwargs).ids.tolist())

    def _tokenize(self, text: str, **kwargs: Any) -> list[str]:
        return [name for word in text.split() for name in self._names_in(word)]

    def _names_in(self, word: str) -> list[str]:
        """The word, or its two halves if it is two tokens' names with no space between, as where texts were joined."""
        if self._convert_token_to_id(word) == UNK_ID and len(word) <= _LONGEST_TWO_NAMES:
            for cut in range(len(word) - 1, 0, -1):
                if UNK_ID not in map(self._convert_token_to_id, (word[:cut], word[cut:])):
                    return [word[:cut], word[cut:]]
        return [word]

    def _decode(self, token_ids: int | list[int], skip_special_tokens: bool = False, *args: Any, **kwargs: Any) -> str:
        """Without special tokens, the text of ids that do not open with `[CLS]` begins with a space, as GPT-2's does.

        Such ids continue others, and the `text-generation` pipeline adds their text to its prompt as it is.
        """
        text = super()._decode(token_ids, skip_special_tokens, *args, **kwargs)
        first = next((token for token in np.ravel(token_ids) if token != PAD_ID), CLS_ID)
        continues = skip_special_tokens and text and first != CLS_ID
        return f" {text}" if continues else text

    def build_inputs_with_special_tokens(self, token_ids_0: list[int], token_ids_1: None = None) -> list[int]:
        return [CLS_ID, *token_ids_0] + [SEP_ID] * self.add_sep_token

    def get_special_tokens_mask(
        self, token_ids_0: list[int], token_ids_1: None = None, already_has_special_tokens: bool = False
    ) -> list[int]:
        if already_has_special_tokens:
            return super().get_special_tokens_mask(token_ids_0, already_has_special_tokens=True)
        return [1, *[0] * len(token_ids_0)] + [1] * self.add_sep_token

    def save_vocabulary(self, save_directory: str, filename_prefix: str | None = None) -> tuple[str, ...]:
        paths = [
            Path(save_directory, f"{filename_prefix}-{name}" if filename_prefix else name) for name in FILES.values()
        ]
        self.vocabulary.save(*paths)
        return tuple(map(str, paths))

    def add_remote_code(self, folder: PathLike) -> None:
        add_remote_code(
            folder, "tokenizer_config.json", "tokenization_ecg", "ecg_lm", {"AutoTokenizer": type(self).__name__}
        )

    def save_pretrained(
        self, save_directory: PathLike, push_to_hub: bool = False, *, overwrite: bool = False, **kwargs: Any
    ) -> tuple[str, ...]:
        """Save as any tokenizer does; each file appears whole or not at all.

        Another ECG vocabulary there moves to `earlier-N`. Any other tokenizer is replaced only with `overwrite`.
        """
        plain_names = not kwargs.get("filename_prefix")
        if plain_names:
            _make_way(Path(save_directory), self.vocabulary.fingerprint, overwrite)
        if push_to_hub:
            return super().save_pretrained(save_directory, push_to_hub=True, **kwargs)
        with atomic_folder(save_directory) as folder:
            super().save_pretrained(folder, **kwargs)
            if plain_names:
                self.add_remote_code(folder)
            return tuple(str(Path(save_directory, file.name)) for file in sorted(folder.iterdir()))
