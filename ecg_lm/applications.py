"""Uses of the shipped checkpoints that go beyond one pipeline."""

from .analysis.analyzer import Analyzer
from .analysis.cohort import measure
from .analysis.continuation import continue_recording
from .analysis.embedding import embed
from .analysis.explaining.explanation import Explanation
from .analysis.explaining.run import explain
from .analysis.result import Analysis
from .analysis.stream import Stream
from .analysis.strips import summarize
from .analysis.translation import fill_gaps, translate

__all__ = [
    "Analysis",
    "Analyzer",
    "Explanation",
    "Stream",
    "continue_recording",
    "embed",
    "explain",
    "fill_gaps",
    "measure",
    "summarize",
    "translate",
]
