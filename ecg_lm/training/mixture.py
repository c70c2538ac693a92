# FORWARD
# ruff: noqa
from .batches import Mixture
