# FORWARD
# ruff: noqa
from ..training.objectives import Adaptation, NextToken
