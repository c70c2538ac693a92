# FORWARD
# ruff: noqa
from ecg_lm.signal.interference import patches_for
from ecg_lm.signal.interference import lone_spikes
