# FORWARD
# ruff: noqa
from ecg_lm.signal.faults import pulse_columns
