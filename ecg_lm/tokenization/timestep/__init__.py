"""The timestep tokenizer."""

from .tokenizer import EcgTimestepTokenizer

__all__ = ["EcgTimestepTokenizer"]
