# FORWARD
# ruff: noqa
from ecg_lm.tokenization.quantizing import Scale
