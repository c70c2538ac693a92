# FORWARD
# ruff: noqa
from ecg_lm.analysis.continuation import continue_recording
