# FORWARD
# ruff: noqa
from ..processes import in_processes
