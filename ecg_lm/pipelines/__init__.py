"""The three `transformers` pipelines."""

from typing import Any

from transformers import AutoModelForSequenceClassification, AutoModelForTokenClassification, pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from ..storage import PathLike, resolve_folder
from .beats import EcgBeatClassificationPipeline
from .classification import EcgClassificationPipeline
from .delineation import EcgDelineationPipeline

BEATS, CLASSIFICATION, DELINEATION = "ecg-beat-classification", "ecg-classification", "ecg-delineation"
TASKS = {
    BEATS: (EcgBeatClassificationPipeline, AutoModelForTokenClassification),
    CLASSIFICATION: (EcgClassificationPipeline, AutoModelForSequenceClassification),
    DELINEATION: (EcgDelineationPipeline, AutoModelForTokenClassification),
}


def register_pipelines() -> None:
    for task, (pipeline_class, auto_class) in TASKS.items():
        PIPELINE_REGISTRY.register_pipeline(task, pipeline_class=pipeline_class, pt_model=auto_class)
        # Otherwise saving a pipeline would copy its source files beside the model, as if they were remote code.
        del pipeline_class._registered_impl


def load_pipeline(task: str, name_or_path: PathLike) -> Any:
    """A pipeline for a shipped name, a folder or a Hub repository."""
    return pipeline(task, model=resolve_folder(name_or_path))
