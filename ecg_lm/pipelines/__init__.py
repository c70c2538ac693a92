"""The `transformers` pipelines."""

from typing import Any

from transformers import AutoModel, AutoModelForSequenceClassification, AutoModelForTokenClassification
from transformers.pipelines import PIPELINE_REGISTRY

from ..models.loading import load_pair
from ..storage import PathLike, shipped_folders
from .beats import EcgBeatClassificationPipeline
from .classification import EcgClassificationPipeline, EcgZeroShotClassificationPipeline
from .delineation import EcgDelineationPipeline
from .episodes import EcgEpisodeDetectionPipeline
from .windows import EcgWindowClassificationPipeline

BEATS, CLASSIFICATION, DELINEATION = "ecg-beat-classification", "ecg-classification", "ecg-delineation"
EPISODES, WINDOWS = "ecg-episode-detection", "ecg-window-classification"
ZERO_SHOT = "ecg-zero-shot-classification"
TASKS = {
    BEATS: (EcgBeatClassificationPipeline, AutoModelForTokenClassification),
    CLASSIFICATION: (EcgClassificationPipeline, AutoModelForSequenceClassification),
    DELINEATION: (EcgDelineationPipeline, AutoModelForTokenClassification),
    EPISODES: (EcgEpisodeDetectionPipeline, AutoModelForTokenClassification),
    WINDOWS: (EcgWindowClassificationPipeline, AutoModelForTokenClassification),
    ZERO_SHOT: (EcgZeroShotClassificationPipeline, AutoModel),
}
DEFAULT_MODELS = {
    BEATS: "beats-v2",
    CLASSIFICATION: "statements",
    DELINEATION: "waves",
    EPISODES: "episodes",
    ZERO_SHOT: "text",
}


def register_pipelines() -> None:
    for task, (pipeline_class, auto_class) in TASKS.items():
        folder = shipped_folders().get(DEFAULT_MODELS.get(task, ""))  # none ships for windows
        default = {"model": (str(folder), "main")} if folder else None
        PIPELINE_REGISTRY.register_pipeline(task, pipeline_class=pipeline_class, pt_model=auto_class, default=default)
        # Otherwise saving a pipeline would copy its source files beside the model, as if they were remote code.
        del pipeline_class._registered_impl


def load_pipeline(task: str, name_or_path: PathLike) -> Any:
    """A pipeline for a shipped name, a folder or a Hub repository."""
    pipeline_class, auto_class = TASKS[task]
    model, tokenizer = load_pair(name_or_path, auto_class)
    return pipeline_class(model, tokenizer, task=task, device=model.device)
