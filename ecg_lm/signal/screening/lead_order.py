# FORWARD
# ruff: noqa
from ecg_lm.signal.electrodes import true_order
