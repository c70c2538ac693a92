# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_decoder import DEFAULT_BEATS
from ecg_lm.models.modeling_decoder import Past
from ecg_lm.models.modeling_decoder import EcgDecoderModel
from ecg_lm.models.modeling_decoder import EcgDecoderForCausalLM
from ecg_lm.models.configuration_decoder import EcgDecoderConfig
