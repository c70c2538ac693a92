# FORWARD
# ruff: noqa
from .analysis.translation import fill_gaps, translate
