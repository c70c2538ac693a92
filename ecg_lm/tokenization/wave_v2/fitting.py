# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.fitting import WaveLearner as WaveV2Learner
