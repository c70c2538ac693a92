"""The three networks of the ELP paper, which read wave tokens."""

from typing import Any, Self

from ..tokenization.base import EcgTokenizer
from .wave_input import WaveModelConfig

# The paper's dropout of 0.8 is the share kept.
_ELP = {"fold_beats": False, "embedding_size": 32, "hidden_size": 128, "dropout": 0.2}


class ElpModelConfig(WaveModelConfig):
    """Base class.

    Attributes:
        separates_leads: Read each lead of a `wave-v2` token group alone, and then join them. Otherwise, as in models
            that were stored without this setting, all of a group's embeddings are summed.
        usual_ids: The range of the ids that open a template beat.
    """

    separates_leads: bool = False
    usual_ids: tuple[int, int] | list[int] = (0, 0)

    @property
    def embeds_values(self) -> bool:  # type: ignore[override]
        return self.separates_leads

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        folds = (cls.presets.get(preset, {}) | changes).get("fold_beats", True)
        if folds and tokenizer is not None and tokenizer.vocabulary.is_wave_v2:
            opening = tokenizer.field_ids["USUAL"]
            changes = {"separates_leads": True, "usual_ids": [opening.start, opening.stop]} | changes
        return super().from_preset(preset, tokenizer, **changes)


class EcgCnnConfig(ElpModelConfig):
    """Convolutions over wave tokens, each followed by max pooling of size `pool_size`.

    `elp` is the paper's network; `elp_af` and `elp_beat` are its two-layer forms for 5 seconds and for one beat.
    """

    model_type = "ecg_cnn"
    presets = {
        "elp": _ELP | {"pool_size": 5},
        "elp_af": _ELP | {"num_hidden_layers": 2, "pool_size": 3},
        "elp_beat": _ELP | {"num_hidden_layers": 2, "pool_size": 2},
    }

    hidden_size: int = 64
    num_hidden_layers: int = 3
    kernel_size: int = 5
    pool_size: int = 2


class EcgBiLstmConfig(ElpModelConfig):
    """A bidirectional LSTM over wave tokens."""

    model_type = "ecg_bilstm"
    presets = {"elp": _ELP}

    hidden_size: int = 48
    num_hidden_layers: int = 2


class EcgBiLstmAttentionConfig(EcgBiLstmConfig):
    """A bidirectional LSTM with attention pooling. `max_pool` also keeps each feature's maximum over time.

    In `elp`, as in the paper, the attention's weighted vector goes straight to the classifier.
    """

    model_type = "ecg_bilstm_attention"
    presets = {"elp": _ELP | {"num_attention_heads": 1, "max_pool": False, "head_sizes": ()}}

    num_attention_heads: int = 4
    max_pool: bool = True
