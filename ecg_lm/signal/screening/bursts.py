# FORWARD
# ruff: noqa
from ecg_lm.signal.interference import burst_spans
