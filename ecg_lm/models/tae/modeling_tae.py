# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_clsa import EcgTaeOutput
from ecg_lm.models.modeling_clsa import EcgTaeModel
from ecg_lm.models.configuration_clsa import EcgTaeConfig
