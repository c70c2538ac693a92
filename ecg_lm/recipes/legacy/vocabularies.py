"""The published wave vocabularies, one for each preset, and the timestep vocabularies that two checkpoints learned."""

from pathlib import Path
from typing import Any

from ...models.loading import load_tokenizer
from ...tokenization.legacy.fields import PRESETS
from ...tokenization.wave import EcgWaveTokenizer
from ..corpus.sources import ptbxl_sample, training_rows

DATA = (
    "mitdb training records of DS1 and the paced ones, first 10 minutes",
    "svdb training records, first 10 minutes",
    "qtdb records that are cut from neither of those",
    "ptbxl folds 1 to 8, one lead of each of about 5,000 records",
)


def corpus(data_dir: str | None) -> list[dict[str, Any]]:
    """It holds no record that a shipped checkpoint is scored on, and none of the 2017 Challenge."""
    holters = [
        row | {"array": row["array"][: int(600 * row["sampling_rate"])], "peaks": None}
        for row in training_rows(data_dir)[0]
    ]
    strips = ptbxl_sample(data_dir, {"SR": 4000, "AFIB": 600, "PVC": 400})
    return holters + [
        {"array": r["array"][:, i % 12], "sampling_rate": r["sampling_rate"]} for i, r in enumerate(strips)
    ]


def train(output: Path, data_dir: str | None = None, seed: int = 0) -> None:
    """Write `output/wave-<preset>` for each preset."""
    recordings = corpus(data_dir)
    for preset in PRESETS:
        # Saved with the detector's older spelling, which the published fingerprints include.
        detector: dict[str, Any] = {} if preset == "elp" else {"peak_method": "first"}
        # The paper's three detectors are slow, and its 20 clusters need few beats.
        tokenizer = EcgWaveTokenizer.train(
            recordings[:: 4 if preset == "elp" else 1], preset=preset, seed=seed, **detector
        )
        tokenizer.vocabulary.training["data"] = [] if preset == "timing" else list(DATA)
        tokenizer.vocabulary.training["command"] = f"ecg-lm train vocabularies --seed {seed} --output DIR"
        tokenizer.save_pretrained(Path(output, f"wave-{preset}"))
    for name, checkpoint in (("timestep-12-lead", "diagnosis"), ("timestep-one-lead", "waves")):
        load_tokenizer(checkpoint).save_pretrained(Path(output, name))
