"""`datasets` loaders for public databases."""

from .load import DATABASES, load_database
from .segments import balance_classes, load_af_onset_windows, load_af_segments, load_rhythm_segments, smote

__all__ = [
    "DATABASES",
    "balance_classes",
    "load_af_onset_windows",
    "load_af_segments",
    "load_database",
    "load_rhythm_segments",
    "smote",
]
