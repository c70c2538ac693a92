"""Long recordings, large corpora, and start-up. Run it on a quiet machine."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes.language import WINDOW, pretrain_on_shards

from . import jobs
from .measure import RATE, Cost, alone, cost_of, holter, measure
from .tables import Table


def _tokenize_ptbxl() -> Cost:
    warnings.simplefilter("ignore")
    tokenizer, arrays = load_tokenizer("diagnosis"), [row["array"] for row in load_database("ptbxl", split="all")]
    return cost_of(lambda: tokenizer(arrays, sampling_rate=100, return_tensors="np"))


def _python(*arguments: str | Path) -> float:
    return cost_of(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 2).seconds


def _commands(folder: Path) -> Table:
    np.save(short := folder / "short.npy", holter(5 / 60))
    np.save(day := folder / "day.npy", holter(24))
    analyze, page = ("-m", "ecg_lm", "analyze", f"--sampling-rate={RATE}"), folder / "day.html"
    seconds = {
        "importing torch and transformers' model classes": _python(
            "-c", "from transformers import Pipeline, PreTrainedModel"
        ),
        "`import ecg_lm`": _python("-c", "import ecg_lm"),
        "`ecg-lm analyze`, 5 minutes": _python(*analyze, short),
        "`ecg-lm analyze`, 24 h": _python(*analyze, day),
        "the same with `--report`": _python(*analyze, day, "--report", page),
    }
    method = f"Whole processes, the faster of two runs. The day's report takes {page.stat().st_size / 1e6:.2f} MB."
    return Table("start-up", method, [{"Command": name, "Seconds": value} for name, value in seconds.items()], 1)


def _throughput(folder: Path) -> Table:
    strips, tokenizer = load_database("cinc2017", split="train").select(range(2000)), load_tokenizer("wave-compact")
    tokenizer.encode_recording(strips[0])
    costs = {
        "tokenizing": cost_of(
            lambda: training.tokenize_corpus(tokenizer, strips, folder / "corpus", max_length=WINDOW)
        ),
        "an epoch of pretraining": cost_of(
            lambda: pretrain_on_shards(folder / "corpus", folder / "lm", False, epochs=1)
        ),
    }
    size = sum(path.stat().st_size for path in (folder / "corpus").glob("*.parquet")) / len(strips)
    return Table(
        "throughput",
        f"One process, on {len(strips):,} records of the 2017 Challenge (about 30 s each), with the compact vocabulary "
        f"and a model of the size of `lm`. The shards of a million would take {size / 1e3:.2f} GB.",
        [
            {"Step": name, "Recordings a second": len(strips) / s, "Hours for a million": s / len(strips) * 1e6 / 3600}
            for name, (s, _) in costs.items()
        ],
        1,
    )


def scaling() -> Iterator[Table]:
    costs = {
        "Full analysis, 1 day": measure(jobs.our_analysis, 24),
        "Full analysis, 10 days": measure(jobs.our_analysis, 240, 1),
        "All of PTB-XL to timestep ids": alone(_tokenize_ptbxl),
    }
    table = [{"Task": name, "Seconds": cost.seconds, "Peak MB": round(cost.megabytes)} for name, cost in costs.items()]
    yield Table("scaling", "From arrays in memory; memory is beyond the input. The days repeat MIT-BIH.", table, 1)
    with tempfile.TemporaryDirectory() as folder:
        yield _commands(Path(folder))
        yield _throughput(Path(folder))
