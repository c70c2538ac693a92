# FORWARD
# ruff: noqa
from ...column_names import RATE_NAME, rate_of_interval
