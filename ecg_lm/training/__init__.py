"""One training loop and one set of metrics for every task, and learning from recordings without labels."""

from ..tokenization.timestep import train_timestep_tokenizer
from .loop import evaluate, predict, train, validator
from .masking import BeatMasker
from .settings import TrainSettings
from .shards import TokenShards, tokenize_corpus

__all__ = [
    "BeatMasker",
    "TokenShards",
    "TrainSettings",
    "evaluate",
    "predict",
    "tokenize_corpus",
    "train",
    "train_timestep_tokenizer",
    "validator",
]
