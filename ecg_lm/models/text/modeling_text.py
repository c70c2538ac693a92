# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_text import EcgTextOutput
from ecg_lm.models.modeling_text import Projection
from ecg_lm.models.modeling_text import matching_loss
from ecg_lm.models.modeling_text import EcgTextModel
from ecg_lm.models.configuration_text import EcgTextConfig
