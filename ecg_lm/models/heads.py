"""The bare model and the two classification heads, written once for every family."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import BaseModelOutputWithPooling, SequenceClassifierOutput, TokenClassifierOutput

from .base import EcgPreTrainedModel
from .layers import gather_positions


class Encoded(NamedTuple):
    """A backbone's result, in its own positions, each of which may stand for several tokens.

    Attributes:
        states: `(batch, positions, state_size)`.
        pooled: `(batch, pooled_size)`.
        position: `(batch, tokens)`, the position that each token went to.
        attention: `(batch, heads, positions)`, if the backbone has attention.
    """

    states: Tensor
    pooled: Tensor
    position: Tensor
    attention: Tensor | None = None


def classification_loss(
    logits: Tensor, labels: Tensor, problem_type: str | None, weights: Tensor | None = None
) -> Tensor:
    """Cross-entropy that ignores -100, or binary cross-entropy for several labels, or squared error for regression."""
    logits = logits.float()
    if problem_type == "regression" or (problem_type is None and logits.shape[-1] == 1):
        return functional.mse_loss(logits, labels.float().view_as(logits))
    if problem_type == "multi_label_classification" or (problem_type is None and labels.shape == logits.shape):
        return functional.binary_cross_entropy_with_logits(logits, labels.float(), pos_weight=weights)
    known = labels != -100
    if not known.any():
        return logits.sum() * 0
    return functional.cross_entropy(logits[known], labels[known], weights)


def _real(input_ids: Tensor, attention_mask: Tensor | None) -> Tensor:
    return input_ids != 0 if attention_mask is None else attention_mask.bool()


def _attentions(config: Any, asked: bool | None, encoded: Encoded, mask: Tensor) -> tuple[Tensor] | None:
    """One `(batch, heads, tokens)` tensor that sums to 1 over tokens: a position's tokens share its weight."""
    if encoded.attention is None or not (config.output_attentions if asked is None else asked):
        return None
    real = mask.to(encoded.attention.dtype)
    counts = torch.zeros_like(encoded.attention[:, 0]).scatter_add(1, encoded.position, real).clamp(min=1)
    shares = gather_positions((encoded.attention / counts[:, None]).transpose(1, 2), encoded.position)
    return ((shares * real[..., None]).transpose(1, 2),)


def _finish(output: Any, return_dict: bool | None) -> Any:
    return output.to_tuple() if return_dict is False else output


class Backbone(EcgPreTrainedModel):
    """A family's bare model. It sets the two sizes and implements `encode`."""

    state_size: int
    pooled_size: int

    def encode(self, input_ids: Tensor, mask: Tensor) -> Encoded:
        raise NotImplementedError

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        output_attentions: bool | None = None,
        return_dict: bool | None = None,
        **unused: Any,
    ) -> BaseModelOutputWithPooling:
        """From `(batch, tokens)` to a state for each token and one for the recording."""
        mask = _real(input_ids, attention_mask)
        encoded = self.encode(input_ids, mask)
        states = gather_positions(encoded.states, encoded.position)
        attentions = _attentions(self.config, output_attentions, encoded, mask)
        return _finish(BaseModelOutputWithPooling(states, encoded.pooled, attentions=attentions), return_dict)


class _Classifier(EcgPreTrainedModel):
    backbone_class: ClassVar[type[Backbone]]
    per_token: ClassVar[bool]
    accepts_loss_kwargs = False  # the loss is a plain mean, which `Trainer` must scale itself

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.backbone = self.backbone_class(config)
        size = self.backbone.state_size if self.per_token else self.backbone.pooled_size
        layers: list[nn.Module] = [nn.Dropout(config.dropout)] if config.head_sizes else []
        for width in config.head_sizes:
            layers += [nn.Linear(size, width), nn.ReLU()]
            size = width
        self.head = nn.Sequential(*layers)
        self.classifier = nn.Linear(size, config.num_labels)
        self.post_init()

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        output_attentions: bool | None = None,
        return_dict: bool | None = None,
        **unused: Any,
    ) -> SequenceClassifierOutput | TokenClassifierOutput:
        """From `(batch, tokens)` to logits: `(batch, labels)`, or `(batch, tokens, labels)` for a token head."""
        mask = _real(input_ids, attention_mask)
        encoded = self.backbone.encode(input_ids, mask)
        logits = self.classifier(self.head(encoded.states if self.per_token else encoded.pooled))
        if self.per_token:
            logits = gather_positions(logits, encoded.position)
        loss = None if labels is None else classification_loss(logits, labels, self.config.problem_type)
        kind = TokenClassifierOutput if self.per_token else SequenceClassifierOutput
        return _finish(
            kind(loss, logits, attentions=_attentions(self.config, output_attentions, encoded, mask)), return_dict
        )


class SequenceClassifier(_Classifier):
    """One label, or several, for a recording."""

    per_token = False


class TokenClassifier(_Classifier):
    """A label for each token. The tokens of a folded beat share theirs."""

    per_token = True
