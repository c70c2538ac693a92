# FORWARD
# ruff: noqa
from ecg_lm.signal.rhythm import FASTEST_ORDINARY_RR
from ecg_lm.signal.rhythm import FEWEST_BEATS
from ecg_lm.signal.rhythm import fast_runs
from ecg_lm.signal.rhythm import every_nth
