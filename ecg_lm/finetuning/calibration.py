# FORWARD
# ruff: noqa
from .calibrate import HeldOut, fit_scaling
