"""Large corpora. Run it on a quiet machine."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes.legacy.language import WINDOW, pretrain_on_shards

from .measure import cost_of
from .tables import Table


def _throughput(folder: Path) -> Table:
    strips = load_database("cinc2017", split="train").select(range(2000))
    tokenizer = load_tokenizer("wave-compact")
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
    with tempfile.TemporaryDirectory() as folder:
        yield _throughput(Path(folder))
