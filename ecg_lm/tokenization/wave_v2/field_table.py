# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.fields import FieldTable
