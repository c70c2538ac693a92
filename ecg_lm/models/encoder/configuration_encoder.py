from typing import Any, ClassVar, Self

from ...errors import EcgError
from ...tokenization.base import EcgTokenizer
from ...tokenization.wave import EcgWaveTokenizer
from ...tokenization.wave_v2.vectors import VECTOR_SIZE
from ..wave_input import WaveModelConfig


class ValueModelConfig(WaveModelConfig):
    """Base class of the models for `wave-v2` whose embeddings hold the tokens' values, and are best left frozen.

    Attributes:
        usual_ids: The range of the ids that open a template beat.
        measure_starts: The first id of each field whose tokens are the bins of a measure.
        cluster_starts: The first id of each field whose tokens are clusters of waves.
    """

    embeds_values: ClassVar[bool] = True
    usual_ids: tuple[int, int] | list[int] = (0, 0)
    measure_starts: tuple[int, ...] | list[int] = ()
    cluster_starts: tuple[int, ...] | list[int] = ()
    embedding_size: int = VECTOR_SIZE
    head_sizes: tuple[int, ...] | list[int] = ()

    @property
    def slot_spans(self) -> list[tuple[int, int]]:
        """The first id and the one after the last of each field of each word."""
        return [(low, high) for word in self.words or () for low, high in word]

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if tokenizer is not None:
            if not (isinstance(tokenizer, EcgWaveTokenizer) and tokenizer.vocabulary.is_wave_v2):
                raise EcgError("The encoder reads only `wave-v2`, or a vocabulary trained with preset='v2'. Use one.")
            spans = tokenizer.field_ids
            changes["usual_ids"] = [spans["USUAL"].start, spans["USUAL"].stop]
            changes["measure_starts"] = sorted(spans[field].start for field in tokenizer.scales)
            changes["cluster_starts"] = sorted(spans[field].start for field in tokenizer.codebooks)
        if changes.get("embedding_size", VECTOR_SIZE) < VECTOR_SIZE:
            raise EcgError(f"The encoder's embeddings hold {VECTOR_SIZE} values. Give at least that embedding_size.")
        return super().from_preset(preset, tokenizer, **changes)


class EcgEncoderConfig(ValueModelConfig):
    """The network of `base`.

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
