"""Uses of the shipped checkpoints that go beyond one pipeline."""

from .analysis import Analysis
from .analyzer import Analyzer
from .language import continue_recording, embed
from .stream import Stream
from .strips import summarize
from .translation import fill_gaps, translate

__all__ = ["Analysis", "Analyzer", "Stream", "continue_recording", "embed", "fill_gaps", "summarize", "translate"]
