# FORWARD
# ruff: noqa
from ecg_lm.signal.faults import SPIKES
from ecg_lm.signal.faults import BURSTS
from ecg_lm.signal.faults import Screened
from ecg_lm.signal.faults import screened
