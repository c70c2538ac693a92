# FORWARD
# ruff: noqa
from .lab_files import read_acq
