# FORWARD
# ruff: noqa
from ecg_lm.tokenization.encoding import TimeWindows
from ecg_lm.tokenization.encoding import time_windows
from ecg_lm.tokenization.encoding import step_windows
