# FORWARD
# ruff: noqa
from ecg_lm.models.words import Words
from ecg_lm.models.words import words_of
from ecg_lm.models.words import published_words
from ecg_lm.models.words import OrderCheck
