# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.measuring import Values
from ecg_lm.tokenization.wave.measuring import BEFORE
from ecg_lm.tokenization.wave.measuring import AFTER
from ecg_lm.tokenization.wave.measuring import POINTS
from ecg_lm.tokenization.wave.measuring import SPANS
from ecg_lm.tokenization.wave.measuring import centres_of
from ecg_lm.tokenization.wave.measuring import cut_out
