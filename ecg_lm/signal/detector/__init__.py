# FORWARD
# ruff: noqa
from ecg_lm.signal import network
