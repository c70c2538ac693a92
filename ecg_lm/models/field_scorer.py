# FORWARD
# ruff: noqa
from ecg_lm.models.heads import RULED_OUT
from ecg_lm.models.heads import by_slot
from ecg_lm.models.losses import mean_of_known
from ecg_lm.models.heads import FieldScorer
