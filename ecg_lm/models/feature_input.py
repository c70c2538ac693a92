# FORWARD
# ruff: noqa
from ecg_lm.models.configuration_features import FeatureModelConfig
from ecg_lm.models.modeling_features import FieldEmbeddings
from ecg_lm.models.modeling_features import token_features
from ecg_lm.models.modeling_features import FeatureBackbone
