# FORWARD
# ruff: noqa
from ...column_names import opensignals_scale
