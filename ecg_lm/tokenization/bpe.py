# FORWARD
# ruff: noqa
from ecg_lm.vocabulary import train_bpe
