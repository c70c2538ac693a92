# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.scheme import WaveScheme as WaveV2Scheme
