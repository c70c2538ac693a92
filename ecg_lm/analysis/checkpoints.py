"""The checkpoints that an analysis runs."""

from functools import cached_property
from typing import Any

from transformers import AutoModelForCausalLM

from ..errors import EcgError
from ..models.loading import load_pair
from ..pipelines import BEATS, CLASSIFICATION, DELINEATION, EPISODES, load_pipeline
from ..storage import PathLike
from .detection import Models
from .events import EPISODE_NAMES

SURPRISE_MODEL = "lm-causal-v2"  # the causal language model behind `Analysis.surprise`, on any wave vocabulary


class Checkpoints:
    """Each model is loaded once: those for beats and episodes at once, and the others when they are first needed."""

    def __init__(
        self,
        beats: PathLike = "beats-v2",
        rhythm: PathLike | None = None,
        *,
        episodes: PathLike = "episodes",
        max_bpm: float | None = None,
    ) -> None:
        self.beats = load_pipeline(BEATS, beats)
        self.episodes = load_pipeline(EPISODES, episodes)
        self.max_bpm, finders = max_bpm, [self.episodes]
        if not set(EPISODE_NAMES) <= set(self.episodes.labels):
            finders.insert(0, load_pipeline(EPISODES, "episodes"))
        self.models = Models(self.beats, finders, None if rhythm is None else load_pipeline(CLASSIFICATION, rhythm))
        if rhythm is not None and not hasattr(self.rhythm.tokenizer, "fields"):
            raise EcgError(f"{rhythm} does not read wave tokens. Give a checkpoint made like `rhythm`.")

    @cached_property
    def rhythm(self) -> Any:
        return self.models.rhythm or load_pipeline(CLASSIFICATION, "rhythm")

    @cached_property
    def delineation(self) -> Any:
        return load_pipeline(DELINEATION, "waves")

    @cached_property
    def diagnosis(self) -> Any:
        return load_pipeline(CLASSIFICATION, "diagnosis")

    @cached_property
    def statements(self) -> Any:
        return load_pipeline(CLASSIFICATION, "statements")

    @cached_property
    def language_model(self) -> tuple[Any, Any]:
        return load_pair(SURPRISE_MODEL, AutoModelForCausalLM)
