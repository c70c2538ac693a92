"""A tokenized corpus as Parquet shards: written by all processes together, and streamed for training."""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import EcgError, EcgWarning
from ..io.memory import numpy_rows
from ..io.read import as_source
from ..io.units import check_unit
from ..jobs.corpus import SHARD_FILES, Corpus, Name
from ..jobs.identity import Identity, differences, digest, files_digest
from ..jobs.progress import another_job, locked
from ..jobs.runner import Prepared, each_part, run_part, split_into_parts
from ..outputs import check_file
from ..pipelines.inputs import leads_read, warn_of
from ..processes import rank_and_count, wait_for_everyone
from ..signal.millivolts import quick_unit_doubt
from ..storage import FORMAT_VERSION, MODEL_FILES, PathLike, atomic_file, check_format, matching, write_json
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens, with_special_tokens
from ..tokenization.vocabulary import NOISE_ID
from .batches import Example, text_examples

_MANIFEST = ".corpus.json"
_LEADS = b"leads"  # in a shard's metadata
_NO_ROWS = pa.schema({"recording": pa.int64(), "input_ids": pa.list_(pa.int64())})
_PER_WORKER = 5000  # recordings; on fewer, threads have finished before a worker has repaid its start
_MIXED_SHARDS = 8  # held in memory and shuffled together


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
    except (OSError, ValueError) as error:
        raise EcgError(f"{folder} holds no tokenized corpus. Make one with `ecg-lm tokenize-corpus`.") from error
    check_format(manifest.get("format_version"), f"The corpus in {folder}")
    return manifest


def _shard_path(folder: Path, number: int) -> Path:
    return folder / f"train-{number:06d}.parquet"


def _skipped_path(shard: Path) -> Path:
    """The names of the files that were left out stay apart, since shards get shared."""
    return shard.with_name(f".{shard.stem}.skipped.json")


def holds_shards(folder: PathLike) -> bool:
    return Path(folder, _MANIFEST).is_file()


class TokenShards(Sequence[Example]):
    """The rows of a tokenized corpus, for `train`. Only a few shards are in memory at a time."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        manifest = _read_manifest(self.folder)
        self.vocabulary = manifest["vocabulary"]
        self.max_length = manifest["max_length"]
        self.files = paths = [_shard_path(self.folder, number) for number in range(manifest["shards"])]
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

    def shuffled(self, rng: np.random.Generator, rows: np.ndarray | None = None) -> np.ndarray:
        """An order that reads each shard once: of all the rows, or of the entries of `rows`, which must ascend."""
        starts = self._starts if rows is None else np.searchsorted(rows, self._starts)
        shards = [np.arange(starts[n], starts[n + 1]) for n in rng.permutation(len(self.files))]
        groups = (np.concatenate(shards[at : at + _MIXED_SHARDS]) for at in range(0, len(shards), _MIXED_SHARDS))
        return np.concatenate([rng.permutation(group) for group in groups])

    def digest(self) -> str:
        """A hash of the ids and labels, which does not depend on where the recordings were."""
        tables = map(self._table, range(len(self.files)))
        columns = (column.combine_chunks() for table in tables for column in table.columns)
        return digest((c.flatten() if pa.types.is_list(c.type) else c).to_numpy(zero_copy_only=False) for c in columns)

    def skipped(self) -> list[str]:
        """For each recording that was left out, its name and what was wrong."""
        lists = filter(Path.exists, map(_skipped_path, self.files))
        return [problem for path in lists for problem in json.loads(path.read_bytes())]

    def leads(self) -> list[str]:
        """Those that any of the recordings has."""
        notes = (pq.read_schema(path).metadata or {} for path in self.files)
        return list(dict.fromkeys(lead for note in notes for lead in json.loads(note.get(_LEADS, "[]"))))


class _Shard(NamedTuple):
    table: pa.Table
    skipped: list[str]
    notes: list[str]

    def write(self, path: Path) -> None:
        _skipped_path(path).unlink(missing_ok=True)
        if self.skipped:
            write_json(_skipped_path(path), self.skipped)
        with atomic_file(path) as temporary:
            pq.write_table(self.table, temporary, compression="zstd")


class _Tokenizing:
    """The job that gives each recording its rows of ids. A recording may be anything that the tokenizer takes."""

    def __init__(self, tokenizer: EcgTokenizer, job: Identity, skip_bad: bool) -> None:
        self.tokenizer, self.skip_bad = tokenizer, skip_bad
        self.sampling_rate, self.unit, self.max_length = job["sampling_rate"], job["unit"], job["max_length"]

    def prepare(self, item: Any, name: Name) -> Prepared:
        """The details are what the tokenizer is given. A data set's row stays one, since it may bring its beats."""
        source = as_source(item, self.sampling_rate, unit=self.unit)
        if self.tokenizer.reads_millivolts and (doubt := quick_unit_doubt(source)):
            raise EcgError(doubt)
        stated = {"unit": self.unit} if self.unit else {}
        row = {**stated, **item} if isinstance(item, Mapping) else source
        return Prepared(source, row, leads_read(source, self.tokenizer))

    def run(self, batch: list[Prepared]) -> list[tuple[Tokens, object]]:
        items = [prepared.details for prepared in batch]
        return list(zip(self.tokenizer.encode_batch(items, self.sampling_rate), items, strict=True))

    def finish(self, output: tuple[Tokens, object]) -> list[Example]:
        tokens, item = output
        if self.skip_bad and (tokens.ids == NOISE_ID).all():
            raise EcgError("None of it can be read. Check its sampling rate and its leads.")
        if self.max_length:
            pieces = [example["input_ids"] for example in text_examples(tokens, self.max_length)]
        else:
            pieces = [with_special_tokens(tokens.ids)]
        label = item.get("label") if isinstance(item, Mapping) else None
        labels = {} if label is None else {"labels": np.asarray(label).tolist()}
        return [{"input_ids": ids.astype(np.int64)} | labels for ids in pieces]

    def shard(self, recordings: Sequence[Any], names: Sequence[Name], part: range) -> _Shard:
        rows, skipped, notes, leads = list[Example](), [], list[str](), list[str]()
        for index, outcome in zip(part, run_part(self, recordings, names, part), strict=True):
            notes += map(outcome.name.before, outcome.warnings)
            if outcome.error and not self.skip_bad:
                raise EcgError(outcome.name.before(outcome.error))
            if outcome.error:
                skipped.append(outcome.name.before(outcome.error))
                continue
            rows += [{"recording": index, **row} for row in outcome.rows]
            leads += outcome.leads
        table = pa.Table.from_pylist(rows) if rows else _NO_ROWS.empty_table()
        return _Shard(table.replace_schema_metadata({_LEADS: json.dumps(list(dict.fromkeys(leads)))}), skipped, notes)


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _contents(item: Any) -> Iterator[object]:
    """What tells a recording from another, wherever it is kept."""
    if _is_path(item):
        yield files_digest([item])
        return
    fields = vars(item) if is_dataclass(item) else item if isinstance(item, Mapping) else {"array": item}
    for name, value in fields.items():
        yield name, list(getattr(value, "columns", ()))
        yield np.asarray(value) if hasattr(value, "__array__") else value


def _corpus_identity(recordings: Any) -> Identity:
    if isinstance(recordings, Corpus):
        return {"corpus_contents": files_digest(recordings.files), "reading": recordings.options}
    if hasattr(recordings, "_fingerprint"):  # a data set
        return {"corpus_contents": str(recordings._fingerprint)}
    return {"corpus_contents": digest(part for item in recordings for part in _contents(item))}


def _names(recordings: Any) -> list[Name]:
    if isinstance(recordings, Corpus):
        return recordings.names
    items = recordings if isinstance(recordings, list | tuple) else range(len(recordings))
    return [Name(str(item) if _is_path(item) else f"recording {index}") for index, item in enumerate(items)]


def _check_output(folder: Path, inputs: Sequence[PathLike], overwrite: bool) -> None:
    """Beside a manifest, files with the shards' names are ours."""
    ours = holds_shards(folder)
    in_the_way = [] if ours else [*folder.glob("train-*.parquet"), *matching(folder / "tokenizer", MODEL_FILES)]
    for path in (folder / _MANIFEST, *in_the_way):
        check_file(path, "part of a tokenized corpus", lambda _: ours, inputs=inputs, overwrite=overwrite)


def _differences(folder: Path, job: Identity, shard: Callable[[int], _Shard]) -> list[str]:
    """How the shards in a folder differ from the job's."""
    saved = _read_manifest(folder)
    if "corpus_contents" in saved:
        return differences(saved, job)
    # Manifests up to 0.3 know their files by name and size alone, so the proof is to make their shards again.
    shared = saved.keys() & job.keys() - {"format_version"}
    if changed := differences({key: saved[key] for key in shared}, {key: job[key] for key in shared}):
        return changed
    numbers = [number for number in range(job["shards"]) if _shard_path(folder, number).exists()]
    same = all(pq.read_table(_shard_path(folder, n)).to_pylist() == shard(n).table.to_pylist() for n in numbers)
    return [] if same else ["corpus contents"]


def _begin(
    folder: Path, tokenizer: EcgTokenizer, job: Identity, shard: Callable[[int], _Shard], overwrite: bool
) -> None:
    """Make the folder this job's. The shards of another are given up only with `overwrite`, or if they are empty."""
    changed = _differences(folder, job, shard) if holds_shards(folder) else ["origin"]
    earlier = list(folder.glob(SHARD_FILES))
    if changed and not overwrite and any(pq.read_metadata(path).num_rows for path in earlier):
        raise another_job(folder, changed)
    for path in (*folder.glob(f".partial-*-{SHARD_FILES}"), *(earlier if changed else ())):
        path.unlink()
        _skipped_path(path).unlink(missing_ok=True)
    if changed:
        for path in matching(folder / "tokenizer", (*MODEL_FILES, "tokenization_ecg.py", "README.md")):
            path.unlink()
    write_json(folder / _MANIFEST, job)
    if not (folder / "tokenizer" / "vocabulary.json").exists():
        tokenizer.save_pretrained(folder / "tokenizer")


def tokenize_corpus(
    tokenizer: EcgTokenizer,
    recordings: Any,
    output: PathLike,
    *,
    sampling_rate: float | None = None,
    unit: str | None = None,
    max_length: int | None = None,
    shard_size: int = 256,
    skip_bad: bool = True,
    overwrite: bool = False,
) -> TokenShards:
    """Tokenize into Parquet shards, sharing the work over Accelerate's processes. Finished shards are skipped.

    Args:
        tokenizer: Saved in `output/tokenizer` too.
        recordings: A `datasets.Dataset`, or a list of files or recordings. A `label` column is kept as `labels`.
        output: The folder. A shard appears whole or not at all, and its rows do not depend on who wrote it.
        sampling_rate: In Hz, for recordings that state none.
        unit: Of the values, where they state none: `"mV"`, `"uV"`, `"V"`, or `"none"` to go on without size.
        max_length: Cut each recording, between beats, into rows of at most so many tokens.
        shard_size: Recordings a shard.
        skip_bad: Leave out a recording that cannot be read, is flat, or has a unit in doubt. A warning and
            `TokenShards.skipped` name each. With False, one that cannot be used is an error.
        overwrite: Replace the shards of other recordings, of another vocabulary or of other options.
    """
    if not len(recordings) or shard_size < 1:
        raise EcgError(
            f"There are {len(recordings)} recordings and shard_size is {shard_size}. Both must be above zero."
        )
    check_unit(unit)
    folder, (rank, ranks) = Path(output), rank_and_count()
    names, parts = _names(recordings), split_into_parts(len(recordings), shard_size)
    job = {"format_version": FORMAT_VERSION, "vocabulary": tokenizer.vocabulary.fingerprint, "shards": len(parts)}
    job |= {"shard_size": shard_size, "max_length": max_length, "sampling_rate": sampling_rate, "unit": unit}
    shard = partial(_Tokenizing(tokenizer, job, skip_bad).shard, numpy_rows(recordings), names)
    if rank == 0:
        _check_output(folder, list(dict.fromkeys(name.file for name in names)), overwrite)
    with locked(folder):
        if rank == 0:
            _begin(folder, tokenizer, job | _corpus_identity(recordings), lambda n: shard(parts[n]), overwrite)
        wait_for_everyone()
        mine = [number for number in range(rank, len(parts), ranks) if not _shard_path(folder, number).exists()]
        # Only the command has workers, since a caller's own script would be run again in each.
        workers = len(mine) * shard_size // _PER_WORKER if isinstance(recordings, Corpus) else 1
        for made, number in zip(each_part(shard, [parts[n] for n in mine], min(workers, len(mine))), mine, strict=True):
            warn_of(made.notes)
            made.write(_shard_path(folder, number))
        wait_for_everyone()
    shards = TokenShards(folder)
    skipped = shards.skipped()
    if not len(shards):
        raise EcgError(f"No recording could be used. The first was {(skipped or ['empty'])[0]}")
    for problem in skipped if rank == 0 else ():
        warnings.warn(f"Skipped {problem}", EcgWarning, stacklevel=2)
    return shards
