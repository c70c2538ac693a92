# FORWARD
# ruff: noqa
from .tables import from_frame
