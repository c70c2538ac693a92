# FORWARD
# ruff: noqa
from ...column_names import name_and_unit
