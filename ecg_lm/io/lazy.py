# FORWARD
# ruff: noqa
from .recording import LazySignal
