# FORWARD
# ruff: noqa
from ecg_lm.models.configuration_context import STEPS_A_WINDOW
from ecg_lm.models.configuration_context import REACH_RATIO
from ecg_lm.models.configuration_context import EcgContextConfig
