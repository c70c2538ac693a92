"""The four-layer convolutional baseline."""

from torch import nn

from ..feature_input import FeatureBackbone
from ..heads import SequenceClassifier
from .configuration_feature_cnn import EcgFeatureCnnConfig


class EcgFeatureCnnModel(FeatureBackbone):
    config_class = EcgFeatureCnnConfig

    def __init__(self, config: EcgFeatureCnnConfig) -> None:
        super().__init__(config)
        width, length = config.hidden_size, config.num_features
        self.layers = nn.Sequential(nn.Unflatten(1, (1, length)))
        for depth in range(config.num_hidden_layers):
            if depth:
                self.layers.append(nn.MaxPool1d(2, ceil_mode=True))
                length = -(-length // 2)
            self.layers.extend([nn.Conv1d(width if depth else 1, width, config.kernel_size, padding="same"), nn.ReLU()])
        self.layers.append(nn.Flatten())
        self.state_size = self.pooled_size = width * length
        self.post_init()


class EcgFeatureCnnForSequenceClassification(SequenceClassifier):
    config_class = EcgFeatureCnnConfig
    backbone_class = EcgFeatureCnnModel
