# FORWARD
# ruff: noqa
from ecg_lm.signal.segments import WAVES as WAVE_FIELDS
from ecg_lm.tokenization.wave.tokenizer import PRESETS
from ecg_lm.tokenization.format1.scheme import wave_of
