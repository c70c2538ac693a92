# FORWARD
# ruff: noqa
from ecg_lm.tokenization.timestep.steps import FIRST_ID
from ecg_lm.tokenization.timestep.steps import MAX_BITS
from ecg_lm.tokenization.timestep.steps import KNEE
from ecg_lm.tokenization.timestep.steps import LIMIT
from ecg_lm.tokenization.timestep.steps import levels
from ecg_lm.tokenization.timestep.steps import pack
from ecg_lm.tokenization.timestep.steps import codes_of
from ecg_lm.tokenization.timestep.steps import unpack
