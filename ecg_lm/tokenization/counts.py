# FORWARD
# ruff: noqa
from ecg_lm.vocabulary import count_vectors
from ecg_lm.vocabulary import EcgCountVectorizer
