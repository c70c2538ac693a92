# FORWARD
# ruff: noqa
from ecg_lm.analysis.continuation import SURPRISING_FIELDS
from ecg_lm.analysis.continuation import beat_surprise
