# FORWARD
# ruff: noqa
from ecg_lm.models.words import NO_SLOT
from ecg_lm.models.words import Slots
