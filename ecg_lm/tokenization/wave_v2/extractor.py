# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.extractor import Extractor
