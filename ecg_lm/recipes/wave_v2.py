"""The `wave-v2` vocabulary."""

from pathlib import Path

from ..tokenization.wave import EcgWaveTokenizer
from .corpus.sources import ptbxl_sample, training_rows

DATA = (
    "mitdb training records of DS1 and the paced ones, first 3 minutes",
    "svdb training records, first 3 minutes",
    "qtdb records that are cut from neither of those, first 3 minutes",
    "ptbxl folds 1 to 8, about 2,500 records",
    "the weights of the R-peak detector, which also learned from cudb, vfdb, ludb, cinc2017 and nstdb",
)


def train(output: Path, data_dir: str | None = None, seed: int = 0) -> None:
    """Write `wave-v2`."""
    holters = [
        row | {"array": row["array"][: int(180 * row["sampling_rate"])], "peaks": None}
        for row in training_rows(data_dir)[0]
    ]
    counts = {"SR": 1600, "AFIB": 250, "PVC": 400, "PACE": 80, "CLBBB": 80, "CRBBB": 80}
    tokenizer = EcgWaveTokenizer.train(holters + ptbxl_sample(data_dir, counts), preset="v2", seed=seed)
    command = f"ecg-lm train wave-v2 --seed {seed} --output DIR"
    tokenizer.vocabulary.training.update(data=list(DATA), command=command)
    tokenizer.save_pretrained(output)
