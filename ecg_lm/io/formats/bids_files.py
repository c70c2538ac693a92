# FORWARD
# ruff: noqa
from .table_files import PULSE_COLUMN, read_bids, sidecars
