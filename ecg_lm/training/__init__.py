"""One training loop and one set of metrics for every task."""

from .examples import evaluate, validator
from .loop import predict, train
from .settings import TrainSettings

__all__ = ["TrainSettings", "evaluate", "predict", "train", "validator"]
