# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.decoding import LEAD_IN
from ecg_lm.tokenization.wave.decoding import Word
from ecg_lm.tokenization.wave.decoding import TokenGroup
from ecg_lm.tokenization.wave.decoding import parse_groups
from ecg_lm.tokenization.wave.decoding import template_beat
from ecg_lm.tokenization.wave.decoding import rebuild_lead
