"""The wave tokenizer. `fields` declares its tokens, which `extractor`, `measuring` and `groups` make in turn."""

from ..batching import each_recording  # noqa: F401  # FORWARD
from .tokenizer import EcgWaveTokenizer

__all__ = ["EcgWaveTokenizer"]
