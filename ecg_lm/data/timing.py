# FORWARD
# ruff: noqa
from .monitored import VITALDB_NOISE
