"""The bare model, the two classification heads and the language models' output layer, once for every family."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers.modeling_outputs import BaseModelOutputWithPooling, SequenceClassifierOutput, TokenClassifierOutput
from transformers.utils import ModelOutput

from ..errors import EcgError
from ..tokenization.vocabulary import PAD_ID
from .base import EcgPreTrainedModel, check_ids_vocabulary
from .covariates import encode_covariates, saved_covariates
from .layers import gather_positions
from .losses import REGRESSION, SURVIVAL, classification_loss, problem_type_of

RULED_OUT = -1e4  # the logit of a token that cannot stand at a position
_RANK = 8
_LOCATION, _SHARPNESS = _RANK, _RANK + 1  # the columns of a query after its `_RANK` free ones
_MOST_SHARPNESS = 6.0


class Encoded(NamedTuple):
    """A backbone's result, in its own positions, each of which may stand for several tokens.

    Attributes:
        states: `(batch, positions, state_size)`.
        pooled: `(batch, pooled_size)`.
        position: `(batch, tokens)`, the position that each token went to.
        attention: `(batch, heads, positions)`, if the backbone has attention.
        earlier: The states of the layers before the last, each `(batch, positions, its own size)`.
        lead_states: `(batch, leads, width)`, if the backbone reads each lead alone.
        lead_mask: `(batch, leads)`, True for the leads that it read.
        lead_summary: `(batch, leads * its own width)`, if a recording's head is to read each lead too.
    """

    states: Tensor
    pooled: Tensor
    position: Tensor
    attention: Tensor | None = None
    earlier: tuple[Tensor, ...] = ()
    lead_states: Tensor | None = None
    lead_mask: Tensor | None = None
    lead_summary: Tensor | None = None


@dataclass
class EcgEncoderOutput(BaseModelOutputWithPooling):
    """Adds each lead's state before the leads are joined: the twelve standard leads in order, then unnamed ones.

    Attributes:
        lead_states: `(batch, 13, lead_size)`, the mean over the lead's template beats; zero where it has none.
        lead_mask: `(batch, 13)`, True where it has any.
    """

    lead_states: Tensor | None = None
    lead_mask: Tensor | None = None


def real_tokens(input_ids: Tensor, attention_mask: Tensor | None) -> Tensor:
    """`(batch, tokens)`, False at padding."""
    return input_ids != PAD_ID if attention_mask is None else attention_mask.bool()


def _attentions(encoded: Encoded, mask: Tensor) -> tuple[Tensor] | None:
    """One `(batch, heads, tokens)` tensor that sums to 1 over tokens: a position's tokens share its weight."""
    if encoded.attention is None:
        return None
    real = mask.to(encoded.attention.dtype)
    counts = torch.zeros_like(encoded.attention[:, 0]).scatter_add(1, encoded.position, real).clamp(min=1)
    shares = gather_positions((encoded.attention / counts[:, None]).transpose(1, 2), encoded.position)
    return ((shares * real[..., None]).transpose(1, 2),)


def _finish(output: ModelOutput, return_dict: bool | None) -> Any:
    return output.to_tuple() if return_dict is False else output


class Backbone(EcgPreTrainedModel):
    """A family's bare model. It sets `embeddings` and the two sizes, and implements `encode`."""

    embeddings: nn.Module
    state_size: int
    pooled_size: int
    lead_summary_size = 0

    def get_input_embeddings(self) -> nn.Module:
        return self.embeddings

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.embeddings = value

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        """`mask` is boolean. `inputs_embeds`, if given, stands in for `self.embeddings(input_ids)`."""
        raise NotImplementedError

    def token_states(self, input_ids: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The `states` and `position` of `encode`, for unmasked ids. A family may skip what only `[CLS]` needs."""
        encoded = self.encode(input_ids, mask)
        return encoded.states, encoded.position

    def ids_of(self, inputs_embeds: Tensor) -> Tensor:
        """The ids that go with vectors given alone. They matter only to a family that groups its tokens."""
        return torch.zeros_like(inputs_embeds[..., 0], dtype=torch.long)

    def ids_and_mask(
        self, input_ids: Tensor | None, attention_mask: Tensor | None, inputs_embeds: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The ids and a boolean mask, from whichever of the three were given."""
        check_ids_vocabulary(self.config, input_ids)  # peft calls `forward` itself, and not the model
        if input_ids is None:
            if inputs_embeds is None:
                raise EcgError("The model was given nothing to read. Pass input_ids or inputs_embeds.")
            input_ids = self.ids_of(inputs_embeds)
            attention_mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        return input_ids, real_tokens(input_ids, attention_mask)

    def read(
        self,
        input_ids: Tensor | None,
        attention_mask: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
    ) -> tuple[Encoded, dict[str, Any]]:
        """`encode` for the arguments of `forward`. Also returns the output's `hidden_states` and `attentions`."""
        input_ids, mask = self.ids_and_mask(input_ids, attention_mask, inputs_embeds)
        hidden = self.config.output_hidden_states if output_hidden_states is None else output_hidden_states
        if hidden and inputs_embeds is None:
            inputs_embeds = self.embeddings(input_ids)
        encoded = self.encode(input_ids, mask, inputs_embeds)
        extras = dict[str, Any]()
        if hidden:
            layers = (gather_positions(states, encoded.position) for states in (*encoded.earlier, encoded.states))
            extras["hidden_states"] = (inputs_embeds, *layers)
        if self.config.output_attentions if output_attentions is None else output_attentions:
            extras["attentions"] = _attentions(encoded, mask)
        return encoded, extras

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        output_attentions: bool | None = None,
        return_dict: bool | None = None,
        inputs_embeds: Tensor | None = None,
        output_hidden_states: bool | None = None,
        **unused: Any,
    ) -> BaseModelOutputWithPooling:
        """From `(batch, tokens)` to a state for each token and one for the recording."""
        encoded, extras = self.read(input_ids, attention_mask, inputs_embeds, output_attentions, output_hidden_states)
        states = gather_positions(encoded.states, encoded.position)
        if encoded.lead_states is None:
            return _finish(BaseModelOutputWithPooling(states, encoded.pooled, **extras), return_dict)
        leads = {"lead_states": encoded.lead_states, "lead_mask": encoded.lead_mask}
        return _finish(EcgEncoderOutput(states, encoded.pooled, **extras, **leads), return_dict)


class WithHead(EcgPreTrainedModel):
    """A `backbone` under any head."""

    accepts_loss_kwargs = False  # the loss is a plain mean, which `Trainer` must scale itself

    def get_input_embeddings(self) -> nn.Module:
        return self.backbone.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.backbone.set_input_embeddings(value)

    def get_output_embeddings(self) -> None:
        """There is no one output matrix to resize or to tie."""


class _Classifier(WithHead):
    backbone_class: ClassVar[type[Backbone]]
    per_token: ClassVar[bool]

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.backbone = self.backbone_class(config)
        size = (
            self.backbone.state_size if self.per_token else self.backbone.pooled_size + self.backbone.lead_summary_size
        )
        self.covariates = [] if self.per_token else saved_covariates(config)
        size += sum(covariate.width for covariate in self.covariates)
        layers: list[nn.Module] = [nn.Dropout(config.dropout)] if config.head_sizes else []
        for width in config.head_sizes:
            layers += [nn.Linear(size, width), nn.ReLU()]
            size = width
        self.head = nn.Sequential(*layers)
        self.classifier = nn.Linear(size, config.num_labels)
        self.post_init()

    def head_inputs(self, encoded: Encoded, given: Tensor | Mapping[str, Sequence[object]] | None) -> Tensor:
        """Each position's state; or `(batch, features)`: the pooled state, any leads, and the covariates `given`."""
        if self.per_token:
            return encoded.states
        pooled = (
            encoded.pooled if encoded.lead_summary is None else torch.cat([encoded.pooled, encoded.lead_summary], 1)
        )
        if not self.covariates:
            return pooled
        if not isinstance(given, Tensor):
            columns = {name: np.ravel(np.array(values, object)) for name, values in (given or {}).items()}
            if any(len(values) not in (1, len(pooled)) for values in columns.values()):
                raise EcgError(f"The batch has {len(pooled)} recordings. Give each covariate one value, or one each.")
            rows = [{name: values[i % len(values)] for name, values in columns.items()} for i in range(len(pooled))]
            given = torch.from_numpy(np.stack([encode_covariates(self.covariates, row) for row in rows]))
        return torch.cat([pooled, given.to(pooled).expand(len(pooled), -1)], 1)

    def prepare_for(self, labels: Tensor) -> None:
        """Called with each training batch's labels, before the head reads the batch."""

    def _loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Training also notes in the config what the head now is, for the pipelines to read."""
        kind = problem_type_of(logits, labels, self.config.problem_type)
        if self.training:
            self.config.problem_type = REGRESSION if kind == SURVIVAL else kind
            if kind == SURVIVAL or hasattr(self.config, "survival"):  # a baseline hazard fits only the old weights
                self.config.survival = {} if kind == SURVIVAL else None
            self.config.architectures = [type(self).__name__]
        return classification_loss(logits, labels, kind)

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        output_attentions: bool | None = None,
        return_dict: bool | None = None,
        inputs_embeds: Tensor | None = None,
        output_hidden_states: bool | None = None,
        covariates: Tensor | Mapping[str, Sequence[object]] | None = None,
        skip_cls: bool = False,
        **unused: Any,
    ) -> SequenceClassifierOutput | TokenClassifierOutput:
        """From `(batch, tokens)` to logits: `(batch, labels)`, or `(batch, tokens, labels)` for a token head.

        A model that was fine-tuned with `covariates` needs them: a list of values for each, by its name, or
        `(batch, width)` as `encode_covariates` gives them. With `skip_cls`, a token head gives only its logits, and
        those at `[CLS]` mean nothing, which saves summing up the recording.
        """
        if skip_cls and self.per_token:
            states, position = self.backbone.token_states(*self.backbone.ids_and_mask(input_ids, attention_mask, None))
            return TokenClassifierOutput(logits=gather_positions(self.classifier(self.head(states)), position))
        encoded, extras = self.backbone.read(
            input_ids, attention_mask, inputs_embeds, output_attentions, output_hidden_states
        )
        if self.training and labels is not None:
            self.prepare_for(labels)
        logits = self.classifier(self.head(self.head_inputs(encoded, covariates)))
        if self.per_token:
            logits = gather_positions(logits, encoded.position)
        loss = None if labels is None else self._loss(logits, labels)
        kind = TokenClassifierOutput if self.per_token else SequenceClassifierOutput
        return _finish(kind(loss, logits, **extras), return_dict)


class SequenceClassifier(_Classifier):
    """One label, several, or a value for a recording."""

    per_token = False


class TokenClassifier(_Classifier):
    """One label, or several, for each token. The tokens of a folded beat share theirs."""

    per_token = True


def by_slot(slots: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each slot that occurs among `(positions,)`, with its positions in order. Negative ones are passed over."""
    ordered, order = slots.sort(stable=True)
    found, counts = ordered.unique_consecutive(return_counts=True)
    for slot, positions in zip(found.tolist(), order.split(counts.tolist()), strict=True):
        if slot >= 0:
            yield slot, positions


class FieldScorer(nn.Module):
    """A measure's bins are in order, so its logits peak at a predicted value. A low-rank term serves the clusters.

    Args:
        size: Of the states that it reads.
        spans: For each slot, its first id and the one after its last.
        measures: The first ids of the fields whose tokens are bins, but for a last one that stands for unknown.
    """

    def __init__(self, size: int, spans: list[tuple[int, int]], measures: Sequence[int]) -> None:
        super().__init__()
        self.spans, self.measures = spans, set(measures)
        self.queries = nn.ModuleList(nn.Linear(size, _RANK + 2) for _ in spans)
        vocabulary = max(high for _, high in spans)
        self.token_embeddings = nn.Parameter(torch.empty(vocabulary, _RANK))
        self.bias = nn.Parameter(torch.empty(vocabulary))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.token_embeddings, std=0.1)
        nn.init.zeros_(self.bias)

    def forward(self, slot: int, states: Tensor, near: Tensor | None = None) -> Tensor:
        """From `(positions, size)` to `(positions, the slot's tokens)`.

        `near`, of that second shape, weighs the bins; a measure's value is then predicted as a change from their mean.
        """
        low, high = self.spans[slot]
        query = self.queries[slot](states).float()
        free = query[:, :_RANK] @ self.token_embeddings[low:high].float().T + self.bias[low:high].float()
        if low not in self.measures:
            return free
        bins = torch.linspace(-1, 1, high - low - 1, device=states.device)
        sharpness = (query[:, _SHARPNESS, None] + 1).clamp(max=_MOST_SHARPNESS).exp()
        location = query[:, _LOCATION] / 2
        if near is not None:
            location = location + near[:, :-1] @ bins / (near[:, :-1].sum(1) + 1e-3)
        distance = (bins - location[:, None]) * sharpness
        return free - nn.functional.pad((1 + distance.square()).sqrt(), (0, 1))
