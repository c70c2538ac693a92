# FORWARD
# ruff: noqa
from ecg_lm.signal.peaks import consensus_complexes
from ecg_lm.signal.peaks import complex_tips
