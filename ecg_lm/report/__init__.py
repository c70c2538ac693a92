"""An analysis as files: a page to read, a table of beats, WFDB annotations, and a picture; a cohort as a page."""

from .cohort import write_cohort
from .explanation import write_explanation
from .exports import beat_table, write_annotations, write_beats
from .pages import write_report
from .plot import write_plot

__all__ = [
    "beat_table",
    "write_annotations",
    "write_beats",
    "write_cohort",
    "write_explanation",
    "write_plot",
    "write_report",
]
