# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.measuring import WINDOW
from ecg_lm.tokenization.wave.measuring import average_windows
from ecg_lm.tokenization.wave.measuring import template_values
