# FORWARD
# ruff: noqa
from ..training.objectives import ValueSummary
