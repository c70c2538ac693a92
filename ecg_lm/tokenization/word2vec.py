# FORWARD
# ruff: noqa
from ecg_lm.vocabulary import WaveVectors
from ecg_lm.vocabulary import train_word2vec
