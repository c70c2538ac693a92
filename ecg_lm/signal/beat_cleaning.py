# FORWARD
# ruff: noqa
from ecg_lm.signal.rhythm import BeatFlags
from ecg_lm.signal.rhythm import flag_beats
