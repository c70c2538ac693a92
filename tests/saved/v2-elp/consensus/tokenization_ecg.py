"""Loads the classes from the ecg-lm package, which must be installed."""

from ecg_lm import EcgWaveTokenizer
