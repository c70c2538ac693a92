# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.measuring import CONTEXT
from ecg_lm.tokenization.wave.measuring import beatless_values
