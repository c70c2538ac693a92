# FORWARD
# ruff: noqa
from .load import COLUMNS
from .load import features
