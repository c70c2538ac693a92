"""What the commands over a corpus share: finding it, showing progress, resuming, and writing the table of results.

A command gives a `StartJob`. `run_to_table` then does the rest, and `each_outcome` serves one that prints for itself.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow.parquet as pq
from tqdm.auto import tqdm

from .. import __version__
from ..errors import EcgError
from ..io.corpus import Corpus, files_in
from ..io.fingerprint import model_fingerprint
from ..io.result_tables import (
    ERROR,
    FILE,
    RECORD,
    WARNING,
    Row,
    as_table,
    check_table_name,
    is_result_table,
    names_file,
    write_csv,
    write_table,
)
from ..processes import process_state
from ..storage import atomic_file
from .options import complain
from .outcomes import Outcome, StartJob, run_parts, split_into_parts


def open_corpus(args: Namespace, vectors: bool = False) -> Corpus:
    """The recordings that the options of `add_recordings` name, once any `--output` is known to be a safe name."""
    files = files_in(args.files)
    if (output := getattr(args, "output", None)) is None:
        return Corpus(files, args.sampling_rate, args.lead)
    check_table_name(output, vectors)
    targets = [output, names_file(output)] if output.suffix.lower() == ".npy" else [output]
    for target in filter(Path.exists, targets):
        others = [file for file in files if file.name != target.name or file.resolve() != target.resolve()]
        if len(others) < len(files) and not (others and is_result_table(target)):
            raise EcgError(f"Writing {target} would overwrite one of the inputs. Choose another name.")
        files = others  # an earlier run's table is no recording
    return Corpus(files, args.sampling_rate, args.lead)


def is_one_file(args: Namespace, corpus: Corpus) -> bool:
    """Whether the user named a single recording and no `--output`, so that its result is simply printed."""
    return args.output is None and len(corpus) == 1 and not corpus.has_stacks and not args.files[0].is_dir()


def _tell(outcome: Outcome) -> None:
    name = str(outcome.name)
    messages = [("warning", note) for note in outcome.warnings] + ([("error", outcome.error)] if outcome.error else [])
    for kind, message in messages:
        complain(kind, message if message.startswith(name) else f"{name}: {message}")


def _with_progress(
    corpus: Corpus, start: StartJob, parts: Sequence[range], total: int, rank: int = 0, ranks: int = 1
) -> Iterator[list[Outcome]]:
    """Each part's outcomes. Of this process's `total` recordings, those that are not in `parts` were done before."""
    done = total - sum(map(len, parts))
    with tqdm(total=total, initial=done, unit="recording", leave=False, disable=True if rank else None) as progress:
        for outcomes in run_parts(corpus, start, parts, workers=ranks == 1):
            for outcome in outcomes:
                _tell(outcome)
            yield outcomes
            progress.update(len(outcomes))


def each_outcome(corpus: Corpus, start: StartJob) -> Iterator[Outcome]:
    """In the corpus's order. Progress, warnings and errors go to standard error."""
    for outcomes in _with_progress(corpus, start, split_into_parts(len(corpus)), len(corpus)):
        yield from outcomes


def _save_piece(outcomes: Sequence[Outcome], with_records: bool, path: Path) -> None:
    """A recording that failed, or gave no rows, has one row that names it."""
    notes, rows = [], list[Row]()
    for name, own_rows, warnings, error in outcomes:
        note = {FILE: name.file, RECORD: name.record} if with_records else {FILE: name.file}
        rows += own_rows or [{}]
        notes += [note | {WARNING: " ".join(warnings) or None, ERROR: error}] * max(1, len(own_rows))
    with atomic_file(path) as temporary:
        pq.write_table(as_table(notes, rows), temporary, use_dictionary=False)


def _failures(piece: Path) -> int | None:
    """How many of a saved piece's recordings failed; None if it is missing or damaged."""
    try:
        with pq.ParquetFile(piece) as file:
            return len(file.read([ERROR], use_threads=False)[ERROR].drop_null())
    except (OSError, ValueError):
        return None


def _rank() -> tuple[int, int]:
    """This process's number under `accelerate launch`, and how many there are. A lone one need not import torch."""
    if all(os.environ.get(name, "1") == "1" for name in ("WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE")):
        return 0, 1
    state = process_state()
    return state.process_index, state.num_processes


def _save_pieces(corpus: Corpus, start: StartJob, folder: Path, settings: object, rank: int, ranks: int) -> list[Path]:
    """Do this process's share of what is not yet in `folder`. A piece is named by all that its rows depend on."""
    parts = split_into_parts(len(corpus))
    key = hashlib.sha256(ascii((__version__, settings)).encode()).hexdigest()[:16]
    pieces = {part: folder / f"{part.start:09d}-{corpus.stamp(part)}-{key}.parquet" for part in parts}
    mine = parts[rank::ranks]
    left = [part for part in mine if _failures(pieces[part]) is None]
    finished = _with_progress(corpus, start, left, sum(map(len, mine)), rank, ranks)
    for outcomes, part in zip(finished, left, strict=True):
        _save_piece(outcomes, corpus.has_stacks, pieces[part])
    return list(pieces.values())


def _finish(corpus: Corpus, pieces: Sequence[Path], output: Path | None) -> int:
    failed = sum(_failures(piece) or 0 for piece in pieces)
    if failed == len(corpus):
        complain("error", "No recording could be used, so no table was written. Mend what the errors above name.")
        return 1
    if output is None:
        write_csv(pieces, sys.stdout)
    else:
        write_table(pieces, output)
        print(f"{len(corpus) - failed:,} of {len(corpus):,} recordings in {output}")
    if failed:
        complain("error", f"{failed:,} of {len(corpus):,} recordings could not be used. The error column says why.")
    return int(failed > 0)


def run_to_table(corpus: Corpus, start: StartJob, output: Path | None, model: str, settings: object = None) -> int:
    """Write every recording's rows as one table, and return the exit status: 1 if any recording failed.

    Finished parts wait in a hidden folder beside `output`, so an interrupted run goes on where it stopped, with any
    number of processes. Under `accelerate launch` the processes divide the parts, and the first writes the table.

    Args:
        corpus: From `open_corpus`.
        start: Loads the model and gives the job.
        output: A `.csv`, a `.parquet`, or for vectors a `.npy`. None prints CSV.
        model: The name of the model that `start` loads. Parts that other weights made are done again.
        settings: Whatever else changes the rows, such as options, in a form with a stable `repr`.
    """
    rank, ranks = _rank()
    settings = (model, model_fingerprint(model), settings)
    if output is None:
        if ranks > 1:
            raise EcgError("Several processes cannot print one table. Give --output.")
        with tempfile.TemporaryDirectory(prefix="ecg-lm-") as temporary:
            return _finish(corpus, _save_pieces(corpus, start, Path(temporary), settings, rank, ranks), None)
    folder = output.with_name(f".{output.name}.progress")
    pieces = _save_pieces(corpus, start, folder, settings, rank, ranks)
    if ranks > 1:
        process_state().wait_for_everyone()
    if rank:
        return 0
    if missing := [piece for piece in pieces if not piece.exists()]:
        raise EcgError(
            f"{len(missing):,} parts are missing from {folder}. Every process must see the same files and the same "
            "output folder; put them on storage that all share, and run the command again."
        )
    status = _finish(corpus, pieces, output)
    shutil.rmtree(folder, ignore_errors=True)
    return status
