# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.groups import Kind
from ecg_lm.tokenization.wave.groups import Coded
from ecg_lm.tokenization.wave.groups import WordCoder
from ecg_lm.tokenization.wave.groups import GroupCoder
