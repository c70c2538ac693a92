"""The shipped vocabularies: `wave-v2`, and those of the papers."""

from pathlib import Path

from ..data.database import Row
from ..models.loading import load_tokenizer
from ..outputs import check_folder, keep_earlier
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from .corpus.sources import ptbxl_sample, training_rows
from .run import Run

WAVE_DATA = (
    "mitdb training records of DS1 and the paced ones, first 3 minutes",
    "svdb training records, first 3 minutes",
    "qtdb records that are cut from neither of those, first 3 minutes",
    "ptbxl folds 1 to 8, about 2,500 records",
    "the weights of the R-peak detector, which also learned from cudb, vfdb, ludb, cinc2017 and nstdb",
)
_HOLTER_SECONDS = 180
_PTBXL_COUNTS = {"SR": 1600, "AFIB": 250, "PVC": 400, "PACE": 80, "CLBBB": 80, "CRBBB": 80}
# Each timestep vocabulary is learned by a checkpoint's recipe, as its first step.
_TIMESTEP = {"timestep-12-lead": "diagnosis", "timestep-one-lead": "waves"}


def _holters(data_dir: str | None) -> list[Row]:
    """The beginning of each training record, without its annotated beats."""
    return [
        row | {"array": row["array"][: int(_HOLTER_SECONDS * row["sampling_rate"])], "peaks": None}
        for row in training_rows(data_dir)[0]
    ]


def _save(tokenizer: EcgTokenizer, folder: Path, overwrite: bool) -> None:
    keep_earlier(folder)
    tokenizer.save_pretrained(folder, overwrite=overwrite)


def train_wave(run: Run) -> None:
    """Write `wave-v2`."""
    tokenizer = EcgWaveTokenizer.train(
        _holters(run.data_dir) + ptbxl_sample(run.data_dir, _PTBXL_COUNTS), seed=run.seed
    )
    tokenizer.vocabulary.training.update(data=list(WAVE_DATA), command=run.command)
    _save(tokenizer, run.output, run.overwrite)


def _elp_recordings(data_dir: str | None) -> list[Row]:
    """Those of `wave-v2`, with each of the twelve leads in turn standing for a PTB-XL record."""
    strips = ptbxl_sample(data_dir, _PTBXL_COUNTS)
    leads = [{"array": row["array"][:, i % 12], "sampling_rate": row["sampling_rate"]} for i, row in enumerate(strips)]
    return _holters(data_dir) + leads


def train_papers(run: Run) -> None:
    """Write `wave-elp` and the timestep vocabularies, each in a folder of its name."""
    for name in ("wave-elp", *_TIMESTEP):
        check_folder(run.output / name, overwrite=run.overwrite)
    tokenizer = EcgWaveTokenizer.train(_elp_recordings(run.data_dir), preset="elp", seed=run.seed)
    tokenizer.vocabulary.training.update(data=list(WAVE_DATA), command=run.command)
    _save(tokenizer, run.output / "wave-elp", run.overwrite)
    for name, checkpoint in _TIMESTEP.items():
        _save(load_tokenizer(checkpoint), run.output / name, run.overwrite)
