from typing import Any, ClassVar, Self

from ..errors import EcgError
from ..tokenization.base import EcgTokenizer
from .wave_input import ValueModelConfig

_VALUE_POWER = 1.5  # so that a gain of one stays one


class EcgEncoderV2Config(ValueModelConfig):
    """The network of `lm-v2` and `base-v2`.

    Attributes:
        hidden_size: The width of every token's state, and of the recording's, which is the state at `[CLS]`.
        template_size: The part of the recording's state that describes its template beats. The rest is its rhythm.
        lead_size: The width of the layers that read one lead of a template beat.
        decoder_size: The width of the masked head.
        head_gain: A classifier reads the states times this, so that it learns at the rates that are usual for text.
        component_spreads: The SD of each principal component of a template beat, from the vocabulary. With them, a
            recording's head reads each lead's state and template beat beside the pooled state.
    """

    model_type = "ecg_encoder_v2"
    summarizes_at_cls: ClassVar[bool] = True
    hidden_size: int = 512
    template_size: int = 320
    lead_size: int = 192
    decoder_size: int = 192
    num_hidden_layers: int = 1
    num_attention_heads: int = 4
    head_gain: float = 16.0
    component_spreads: list[float] | None = None

    @property
    def gain(self) -> float:
        """`head_gain`, raised for a single output, since a value such as an age ranges more widely than a logit."""
        return self.head_gain ** (_VALUE_POWER if self.num_labels == 1 else 1)

    @property
    def group_size(self) -> int:
        """The width of the layers that read single token groups, and their order."""
        return self.hidden_size // 4

    @property
    def lead_summary_width(self) -> int:
        """What a recording's head reads of each lead: its state, its template's components and size, and two flags."""
        return self.lead_size + len(self.component_spreads) + 3 if self.component_spreads else 0

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        hidden = changes.get("hidden_size", cls.hidden_size)
        template = changes.setdefault("template_size", hidden * cls.template_size // cls.hidden_size)
        if hidden % 8 or not 0 < template < hidden:
            raise EcgError(f"hidden_size is {hidden}. Give a multiple of 8 that is above template_size, {template}.")
        return super().from_preset(preset, tokenizer, **changes)


class EcgEncoderConfig(ValueModelConfig):
    """The `encoder` family, which stored models and the adapters on `base` use.

    Attributes:
        shape_size: The width of the layers that read template beats.
        beat_size: The width of those that read single beats and seconds.
        hidden_size: The width of the recurrent layers over all token groups, both directions together.
    """

    model_type = "ecg_encoder"
    shape_size: int = 192
    beat_size: int = 96
    hidden_size: int = 128
    num_hidden_layers: int = 1
    num_attention_heads: int = 4
