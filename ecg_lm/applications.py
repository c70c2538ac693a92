"""Uses of the shipped checkpoints that go beyond one pipeline."""

from .analysis.analyzer import Analyzer
from .analysis.result import Analysis
from .analysis.stream import Stream
from .analysis.strips import summarize
from .language.continuation import continue_recording
from .language.embedding import embed
from .translation import fill_gaps, translate

__all__ = ["Analysis", "Analyzer", "Stream", "continue_recording", "embed", "fill_gaps", "summarize", "translate"]
