# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.measuring import Values
from ecg_lm.tokenization.wave.measuring import HISTORY
from ecg_lm.tokenization.wave.measuring import KEPT
from ecg_lm.tokenization.wave.measuring import Places
from ecg_lm.tokenization.wave.measuring import trailing_quantile
from ecg_lm.tokenization.wave.measuring import timing_values
from ecg_lm.tokenization.wave.measuring import lead_values
