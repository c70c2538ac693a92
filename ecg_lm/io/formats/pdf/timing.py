# FORWARD
# ruff: noqa
from .read import Trace
from .read import place_traces
