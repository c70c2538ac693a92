"""The multilayer perceptron baseline."""

from torch import nn
from transformers.activations import get_activation

from ..feature_input import FeatureBackbone
from ..heads import SequenceClassifier
from .configuration_mlp import EcgMlpConfig


class EcgMlpModel(FeatureBackbone):
    config_class = EcgMlpConfig

    def __init__(self, config: EcgMlpConfig) -> None:
        super().__init__(config)
        self.layers = nn.Sequential()
        for depth, name in enumerate(config.activations):
            dense = nn.Linear(config.hidden_size if depth else config.num_features, config.hidden_size)
            self.layers.extend([dense, get_activation(name), nn.Dropout(config.dropout)])
        self.state_size = self.pooled_size = config.hidden_size
        self.post_init()


class EcgMlpForSequenceClassification(SequenceClassifier):
    config_class = EcgMlpConfig
    backbone_class = EcgMlpModel
