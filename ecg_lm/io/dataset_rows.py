# FORWARD
# ruff: noqa
from .memory import numpy_rows
