# FORWARD
# ruff: noqa
from ecg_lm.signal.segments import INTERVALS
from ecg_lm.signal.segments import interval_table
from ecg_lm.signal.segments import interval_columns
