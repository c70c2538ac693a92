# FORWARD
# ruff: noqa
from ..jobs.progress import STATE_FILE
from .saving import copy_weights
