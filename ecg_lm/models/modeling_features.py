"""A perceptron and a four-layer convolutional network, over the mean, spread and extremes of each token field."""

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers.activations import get_activation

from ..tokenization.vocabulary import NOISE_ID
from .configuration_features import EcgFeatureCnnConfig, EcgMlpConfig, FeatureModelConfig
from .heads import Backbone, Encoded, SequenceClassifier

_MOMENTUM = 0.1  # a batch's share in the running statistics


class FieldEmbeddings(nn.Module):
    """From ids to `(..., 2 * fields + 1)`: a token's field, one-hot; its value there; and whether it is unreadable.

    A token's value is its place in its field, from 0 to 1. Clusters are numbered from the commonest to the rarest.
    """

    def __init__(self, config: FeatureModelConfig) -> None:
        super().__init__()
        self.spans = config.field_spans

    def forward(self, input_ids: Tensor) -> Tensor:
        starts, sizes = torch.tensor(self.spans, device=input_ids.device).unbind(1)
        place = input_ids[..., None] - starts
        inside = ((place >= 0) & (place < sizes)).float()
        return torch.cat([inside, place / sizes * inside, (input_ids == NOISE_ID)[..., None].float()], -1)


def token_features(vectors: Tensor, config: FeatureModelConfig) -> Tensor:
    """`(batch, num_features)`: the numbers of beats and of unreadable stretches, each field's mean and SD, extremes."""
    fields = len(config.field_spans)
    inside, values, unreadable = vectors.split([fields, fields, 1], -1)
    counts = inside.sum(1)
    mean = values.sum(1) / counts.clamp(min=1)
    deviations = (values - mean[:, None]) * inside
    variance = (deviations**2).sum(1) / counts.clamp(min=1)
    spread = variance.clamp(min=1e-20).sqrt()
    chosen = list(config.extreme_fields)
    extremes = [values.masked_fill(inside == 0, 1).amin(1)[:, chosen], values.amax(1)[:, chosen]]
    tallies = torch.stack([counts.amax(1), unreadable.sum((1, 2))], 1).log1p()
    return torch.cat([tallies, mean, spread, *extremes], 1)


class FeatureBackbone(Backbone):
    """Standardises the features by statistics of the training data, and passes them to `self.layers`."""

    layers: nn.Module

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.embeddings = FieldEmbeddings(config)
        self.standardize = nn.BatchNorm1d(config.num_features, eps=1e-4, affine=False)

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        vectors = self.embeddings(input_ids) if inputs_embeds is None else inputs_embeds
        features = token_features(vectors * mask[..., None], self.config).to(self.standardize.running_mean)
        self.standardize.train(self.training and len(features) > 1)  # one example has no statistics
        if self.standardize.training:  # a plain mean at first, or a short run would keep part of the starting 0 and 1
            batches = int(self.standardize.get_buffer("num_batches_tracked"))
            self.standardize.momentum = max(_MOMENTUM, 1 / (batches + 1))
        pooled = self.layers(self.standardize(features))
        return Encoded(pooled[:, None], pooled, torch.zeros_like(input_ids))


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

    def _init_weights(self, module: nn.Module) -> None:
        """He's start. From torch's own, four layers shrink the features too much for the paper's plain SGD."""
        super()._init_weights(module)
        if isinstance(module, nn.Conv1d) and not getattr(module.weight, "_is_hf_initialized", False):
            nn.init.kaiming_normal_(module.weight, nonlinearity="relu")


class EcgFeatureCnnForSequenceClassification(SequenceClassifier):
    config_class = EcgFeatureCnnConfig
    backbone_class = EcgFeatureCnnModel
