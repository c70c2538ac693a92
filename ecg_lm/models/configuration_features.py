"""The two small baselines, which read wave tokens as summary features."""

from typing import Any, Self

from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgConfig

_EXTREMES = ("RR", "NEAR", "STEP", "QMATCH", "QWIDE")
# The paper has 60 features and does not name them. These 24 fields of `wave-v2` give as many.
_PAPER_FIELDS = (
    *_EXTREMES, "FAR", "SLOW", "WIDTH", "PMATCH", "PDIST", "PLAST", "QLAST", "FIB", "REST", "CYCLE", "STEADY",
    "uP1_", "uP2_", "uP3_", "uP4_", "uP5_", "uQRS1_", "uQRS2_", "uT1_",
)  # fmt: skip


class FeatureModelConfig(EcgConfig):
    """Base class.

    Attributes:
        field_spans: For each field, its first id and the number of its values.
        extreme_fields: Indices of the fields whose least and greatest values are features too.
    """

    vocab_size: int = 1024
    opening_ids: int = 0
    field_spans: tuple[tuple[int, int], ...] | list[list[int]] = ((6, 64),)
    extreme_fields: tuple[int, ...] | list[int] = ()
    head_sizes: tuple[int, ...] | list[int] = ()
    window_seconds: float | None = None
    pad_token_id: int = 0

    @property
    def num_features(self) -> int:
        return 2 * (1 + len(self.field_spans) + len(self.extreme_fields))

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if isinstance(tokenizer, EcgWaveTokenizer):
            spans = tokenizer.field_ids
            if preset == "paper" and tokenizer.vocabulary.is_wave_v2:
                spans = {name: spans[name] for name in _PAPER_FIELDS}
            # A binned field's last token stands for an unknown value.
            known = [ids[:-1] if name in tokenizer.scales else ids for name, ids in spans.items()]
            changes["field_spans"] = [[ids.start, len(ids)] for ids in known]
            changes["extreme_fields"] = [i for i, name in enumerate(spans) if name in _EXTREMES]
        return super().from_preset(preset, tokenizer, **changes)


class EcgMlpConfig(FeatureModelConfig):
    """Dense layers over features of the tokens, one for each of `activations`."""

    model_type = "ecg_mlp"
    presets = {"paper": {"hidden_size": 60, "activations": ("relu", "sigmoid", "sigmoid", "relu"), "dropout": 0.0}}

    hidden_size: int = 128
    activations: tuple[str, ...] | list[str] = ("relu", "relu")


class EcgFeatureCnnConfig(FeatureModelConfig):
    """Convolutions along the features of the tokens. All but the last are followed by max pooling of size 2."""

    model_type = "ecg_feature_cnn"
    presets = {"paper": {"head_sizes": (2048,), "dropout": 0.0}}

    hidden_size: int = 32
    num_hidden_layers: int = 4
    kernel_size: int = 5
    head_sizes: tuple[int, ...] | list[int] = (128,)
