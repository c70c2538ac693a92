# FORWARD
# ruff: noqa
from .masking import TokenAugmenter
