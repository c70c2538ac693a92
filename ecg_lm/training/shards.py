"""A tokenized corpus as Parquet shards: written by all processes together, and streamed for training."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from tqdm.auto import tqdm

from ..errors import EcgError
from ..io.corpus import Corpus
from ..io.dataset_rows import numpy_rows
from ..io.recording import RecordingLike
from ..processes import process_state
from ..storage import FORMAT_VERSION, PathLike, atomic_file, check_format, write_json
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens, with_special_tokens
from .batches import Example
from .examples import text_examples

_MANIFEST = ".corpus.json"
_SKIPPED = b"skipped"
_NO_ROWS = pa.schema({"recording": pa.int64(), "input_ids": pa.list_(pa.int64())})
_MIXED_SHARDS = 8  # held in memory and shuffled together


def _identity(recordings: Any) -> str:
    """Changes when the corpus does: by a data set's fingerprint, each file's name and size, or each array's bytes."""
    if hasattr(recordings, "_fingerprint"):
        return str(recordings._fingerprint)
    digest = hashlib.sha256(getattr(recordings, "identity", "").encode())
    items = () if hasattr(recordings, "identity") else recordings
    for item in items:
        if isinstance(item, str | Path):
            digest.update(
                f"{Path(item).name} {Path(item).is_file() and Path(item).stat().st_size}".encode(errors="replace")
            )
        else:
            digest.update(
                np.asarray(item["array"] if isinstance(item, dict) else getattr(item, "signal", item)).tobytes()
            )
    return digest.hexdigest()[:16]


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
    except (OSError, ValueError) as error:
        raise EcgError(f"{folder} holds no tokenized corpus. Make one with `ecg-lm tokenize-corpus`.") from error
    check_format(manifest.get("format_version"), f"The corpus in {folder}")
    return manifest


def _shard_path(folder: Path, number: int) -> Path:
    return folder / f"train-{number:06d}.parquet"


def holds_shards(folder: PathLike) -> bool:
    return Path(folder, _MANIFEST).is_file()


def _rows(tokens: Tokens, index: int, label: object, max_length: int | None) -> Iterator[dict[str, Any]]:
    if max_length:
        pieces = [example["input_ids"] for example in text_examples(tokens, max_length)]
    else:
        pieces = [with_special_tokens(tokens.ids)]
    labels = {} if label is None else {"labels": np.asarray(label).tolist()}
    return ({"recording": index, "input_ids": ids.astype(np.int64)} | labels for ids in pieces)


def _shard(
    tokenizer: EcgTokenizer,
    source: Sequence[RecordingLike],
    indices: range,
    rate: float | None,
    max_length: int | None,
    skip_bad: bool,
) -> pa.Table:
    """Some recordings' rows. Its metadata says what was wrong with each one that was skipped."""
    read: dict[int, object] = {}  # each one's label, if it has one
    problems: dict[int, str] = {}

    def recordings() -> Iterator[RecordingLike]:
        for index in indices:
            try:
                item = source[index]
            except EcgError as error:
                if not skip_bad:
                    raise
                problems[index] = str(error)
                continue
            read[index] = item.get("label") if isinstance(item, dict) else None
            yield item

    batch = tokenizer.encode_batch(recordings(), rate)
    rows: list[dict[str, Any]] = []
    for (index, label), tokens in zip(read.items(), batch, strict=True):
        if skip_bad and not len(tokens.peaks):
            name = source.names[index] if isinstance(source, Corpus) else f"recording {index}"
            problems[index] = f"{name}: No beats were found. Check its sampling rate and its leads."
        else:
            rows += _rows(tokens, index, label, max_length)
    table = pa.Table.from_pylist(rows) if rows else _NO_ROWS.empty_table()
    skipped = [problems[index] for index in sorted(problems)]
    return table.replace_schema_metadata({_SKIPPED: json.dumps(skipped)}) if skipped else table


def tokenize_corpus(
    tokenizer: EcgTokenizer,
    recordings: Any,
    output: PathLike,
    *,
    sampling_rate: float | None = None,
    max_length: int | None = None,
    shard_size: int = 256,
    skip_bad: bool = False,
) -> "TokenShards":
    """Tokenize into Parquet shards, sharing the work over Accelerate's processes. Finished shards are skipped.

    Args:
        tokenizer: Saved in `output/tokenizer` too.
        recordings: A `datasets.Dataset`, or a list of files or recordings. A `label` column is kept as `labels`.
        output: The folder. A shard appears whole or not at all, and its rows do not depend on who wrote it.
        sampling_rate: In Hz, for recordings that state none.
        max_length: Cut each recording, between beats, into rows of at most so many tokens.
        shard_size: Recordings a shard.
        skip_bad: Leave out a recording that cannot be read or has no beats. `TokenShards.skipped` names them.
    """
    state, folder = process_state(), Path(output)
    if not len(recordings) or shard_size < 1:
        raise EcgError(
            f"There are {len(recordings)} recordings and shard_size is {shard_size}. Both must be above zero."
        )
    manifest = {
        "format_version": FORMAT_VERSION,
        "vocabulary": tokenizer.vocabulary.fingerprint,
        "corpus": _identity(recordings),
    }
    manifest |= {"shard_size": shard_size, "max_length": max_length, "sampling_rate": sampling_rate}
    manifest["shards"] = shards = -(-len(recordings) // shard_size)
    if state.is_main_process and not (folder / _MANIFEST).exists() and not any(folder.glob("train-*.parquet")):
        tokenizer.save_pretrained(folder / "tokenizer")
        write_json(folder / _MANIFEST, manifest)
    state.wait_for_everyone()
    saved = _read_manifest(folder)
    if changed := [key for key, value in manifest.items() if key != "format_version" and saved.get(key) != value]:
        raise EcgError(f"{folder} was begun with another {changed[0]}. Give the same one, or another output folder.")
    source = numpy_rows(recordings)
    mine = [n for n in range(state.process_index, shards, state.num_processes) if not _shard_path(folder, n).exists()]
    for number in tqdm(mine, "tokenizing", unit="shard", disable=None if state.is_main_process else True):
        indices = range(number * shard_size, min(len(source), (number + 1) * shard_size))
        table = _shard(tokenizer, source, indices, sampling_rate, max_length, skip_bad)
        with atomic_file(_shard_path(folder, number)) as temporary:
            pq.write_table(table, temporary, compression="zstd")
    state.wait_for_everyone()
    return TokenShards(folder)


class TokenShards(Sequence[Example]):
    """The rows of a tokenized corpus, for `train`. Only a few shards are in memory at a time."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        manifest = _read_manifest(self.folder)
        self.vocabulary = manifest["vocabulary"]
        self.max_length = manifest["max_length"]
        self._paths = paths = [_shard_path(self.folder, number) for number in range(manifest["shards"])]
        try:
            self._starts = np.cumsum([0, *(pq.read_metadata(path).num_rows for path in paths)])
        except (OSError, pa.ArrowInvalid) as error:
            advice = "Delete any damaged shard, and run `ecg-lm tokenize-corpus` again"
            raise EcgError(f"The corpus in {folder} is unfinished or damaged ({error}). {advice}.") from error
        self._table = lru_cache(2 * _MIXED_SHARDS)(lambda number: pq.read_table(paths[number]))

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        number = int(np.searchsorted(self._starts, index, side="right")) - 1
        table = self._table(number)
        at = index - int(self._starts[number])
        others = {name: table[name][at].as_py() for name in table.column_names if name != "input_ids"}
        return others | {"input_ids": table["input_ids"][at].values.to_numpy()}

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        """An order that reads each shard once."""
        shards = [np.arange(self._starts[n], self._starts[n + 1]) for n in rng.permutation(len(self._starts) - 1)]
        groups = (np.concatenate(shards[at : at + _MIXED_SHARDS]) for at in range(0, len(shards), _MIXED_SHARDS))
        return np.concatenate([rng.permutation(group) for group in groups])

    def recording_of_rows(self) -> np.ndarray:
        """`(rows,)`, each one's index in the corpus."""
        columns = (pq.read_table(path, columns=["recording"], use_threads=False) for path in self._paths)
        return np.concatenate([table["recording"].to_numpy() for table in columns])

    def longest_row(self) -> int:
        """In tokens. It reads every shard."""
        lengths = (pc.list_value_length(pq.read_table(path)["input_ids"]) for path in self._paths)
        return max(pc.max(each).as_py() or 0 for each in lengths)

    def skipped(self) -> list[str]:
        """For each recording that was left out, its name and what was wrong."""
        notes = (pq.read_schema(path).metadata or {} for path in self._paths)
        return [problem for note in notes for problem in json.loads(note.get(_SKIPPED, "[]"))]
