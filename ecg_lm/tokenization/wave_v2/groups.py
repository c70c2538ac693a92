# FORWARD
# ruff: noqa
from ecg_lm.tokenization.vocabulary import lead_token
from ecg_lm.tokenization.wave.groups import Cuts
from ecg_lm.tokenization.wave.groups import TokenGroups
from ecg_lm.tokenization.wave.groups import BeatCuts
from ecg_lm.tokenization.wave.groups import TemplateCuts
from ecg_lm.tokenization.wave.groups import BlockCuts
from ecg_lm.tokenization.wave.groups import measure
