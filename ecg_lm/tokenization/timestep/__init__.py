"""The timestep tokenizer."""

from .tokenizer import EcgTimestepTokenizer, train_timestep_tokenizer

__all__ = ["EcgTimestepTokenizer", "train_timestep_tokenizer"]
