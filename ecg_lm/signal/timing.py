# FORWARD
# ruff: noqa
from ecg_lm.signal.rhythm import running_quantile
from ecg_lm.signal.rhythm import rr_intervals
