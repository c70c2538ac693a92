# FORWARD
# ruff: noqa
from .objectives import Loss, Objective, set_dropout
