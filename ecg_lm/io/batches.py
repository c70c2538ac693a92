# FORWARD
# ruff: noqa
from .memory import is_batch
from .memory import iter_batch
from .memory import split_batch
