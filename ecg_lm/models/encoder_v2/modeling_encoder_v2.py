# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_encoder import Reading
from ecg_lm.models.modeling_encoder import EcgEncoderV2Model
from ecg_lm.models.modeling_encoder import EcgEncoderV2ForMaskedLM
from ecg_lm.models.modeling_encoder import EcgEncoderV2ForSequenceClassification
from ecg_lm.models.modeling_encoder import EcgEncoderV2ForTokenClassification
from ecg_lm.models.configuration_encoder import EcgEncoderV2Config
