# FORWARD
# ruff: noqa
from .labelled import Corpus
