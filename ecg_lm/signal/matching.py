# FORWARD
# ruff: noqa
from ecg_lm.signal.spans import match_events
