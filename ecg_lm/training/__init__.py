"""One training loop and one set of metrics for every task."""

from .autoencoder import train_timestep_tokenizer
from .examples import evaluate, validator
from .loop import predict, train
from .settings import TrainSettings

__all__ = ["TrainSettings", "evaluate", "predict", "train", "train_timestep_tokenizer", "validator"]
