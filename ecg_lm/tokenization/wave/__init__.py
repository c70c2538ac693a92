"""The wave tokenizer. `fields` declares its tokens, which `extractor`, `measuring` and `groups` make in turn."""

from .tokenizer import EcgWaveTokenizer

__all__ = ["EcgWaveTokenizer"]
