from typing import Any, Self

from ...errors import EcgError
from ...tokenization.base import EcgTokenizer
from ...tokenization.wave_v2.vectors import VECTOR_SIZE
from ..wave_input import WaveModelConfig


class EcgEncoderConfig(WaveModelConfig):
    """The network of `base`, for `wave-v2`. Its embeddings hold the tokens' values, and are best left frozen.

    Attributes:
        usual_ids: The range of the ids that open a template beat.
        shape_size: The width of the layers that read template beats.
        beat_size: The width of those that read single beats and seconds.
        hidden_size: The width of the recurrent layers over all groups, both directions together.
    """

    model_type = "ecg_encoder"

    usual_ids: tuple[int, int] | list[int] = (0, 0)
    embedding_size: int = VECTOR_SIZE
    shape_size: int = 192
    beat_size: int = 96
    hidden_size: int = 128
    num_hidden_layers: int = 1
    num_attention_heads: int = 4
    head_sizes: tuple[int, ...] | list[int] = ()

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if tokenizer is not None:
            if not tokenizer.reads_all_leads:
                raise EcgError("The encoder reads only `wave-v2`, or a vocabulary trained with preset='v2'. Use one.")
            changes["usual_ids"] = [tokenizer.field_ids["USUAL"].start, tokenizer.field_ids["USUAL"].stop]
        if changes.get("embedding_size", VECTOR_SIZE) < VECTOR_SIZE:
            raise EcgError(f"The encoder's embeddings hold {VECTOR_SIZE} values. Give at least that embedding_size.")
        return super().from_preset(preset, tokenizer, **changes)
