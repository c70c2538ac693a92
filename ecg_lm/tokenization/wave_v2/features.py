# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.extractor import Take
from ecg_lm.tokenization.wave.extractor import BlockFacts
from ecg_lm.tokenization.wave.extractor import block_features
