"""The cost of a million recordings. Run it on a quiet machine."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ecg_lm.cli import main
from ecg_lm.jobs.corpus import files_in

from .corpus_speed import ptbxl_folders
from .measure import cost_of
from .tables import Table

_MODEL = "lm-v2"
_FILES = 4000
_DOLLARS_AN_HOUR = 0.10  # for two cores


def _run(*arguments: object) -> None:
    if main(list(map(str, arguments))):
        raise RuntimeError(f"`ecg-lm {arguments[0]}` failed.")


def _throughput(folder: Path) -> Table:
    folders = ptbxl_folders(_FILES)
    files = files_in(folders)
    shards, vectors = folder / "shards", folder / "vectors.parquet"
    _run("embed", *files[:2], "--model", _MODEL, "--output", vectors)  # imports, and compiles
    commands = {
        "Tokenizing": ("tokenize-corpus", *folders, "--output", shards),
        "An epoch of pretraining": ("pretrain", shards, "--base", _MODEL, "--epochs", 1, "--output", folder / "model"),
        "Embedding": ("embed", *folders, "--model", _MODEL, "--output", vectors),
    }
    rows = []
    for step, command in commands.items():
        rate = len(files) / cost_of(partial(_run, *command)).seconds
        hours = 1e6 / rate / 3600
        row = {"Step": step, "Recordings a second": rate, "Hours for a million": hours}
        rows.append(row | {"Dollars": f"{hours * _DOLLARS_AN_HOUR:.2f}"})
    shard_bytes = sum(path.stat().st_size for path in shards.glob("*.parquet")) / len(files)
    return Table(
        "throughput",
        f"The three commands on {len(files):,} of PTB-XL's files (ten seconds, twelve leads, 100 Hz), with `wave-v2` "
        f"and `{_MODEL}`, at 5 cents a core-hour. The shards of a million would take {shard_bytes / 1e3:.1f} GB, and "
        f"their embeddings {vectors.stat().st_size / len(files) / 1e3:.1f} GB.",
        rows,
        1,
    )


def scaling() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        yield _throughput(Path(folder))
