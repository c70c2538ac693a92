from typing import Any, ClassVar, Self

import numpy as np

from ..errors import EcgError
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave.decoding import SHAPE, VECTOR_SIZE
from ..tokenization.wave.fields import WORDS
from .wave_input import WaveModelConfig

BEAT_COLUMNS = {field.name: column for column, field in enumerate(WORDS["beat"], SHAPE.start)}  # of a word's values
STEPS_A_WINDOW = 5
REACH_RATIO = 3  # of each reach to the one before


class EcgContextConfig(WaveModelConfig):
    """The network of `finetune`'s task `windows`, which labels each part of a long recording by the time around it.

    Attributes:
        window_seconds: The length of the windows that it labels.
        context_seconds: How far it reads before and after a window.
        reads_waves: It reads the beats' shapes and sizes as well as their times, and so needs a signal.
        interval_scale: The slope and the offset from the value of an `RR` token to the log of its seconds.
    """

    model_type = "ecg_context"
    embeds_values: ClassVar[bool] = True

    window: int | None = 2**21
    window_seconds: float = 30.0
    context_seconds: float = 270.0
    reads_waves: bool = False
    interval_scale: tuple[float, float] | list[float] = (1.0, 0.0)
    embedding_size: int = VECTOR_SIZE
    hidden_size: int = 160
    head_sizes: tuple[int, ...] | list[int] = ()

    @property
    def step_seconds(self) -> float:
        """In whole half seconds."""
        return max(1, round(2 * self.window_seconds / STEPS_A_WINDOW)) / 2

    @property
    def reaches(self) -> list[int]:
        """In steps from a window's middle: to its edges, and on by growing shares of the context to the whole of it."""
        beyond = [self.context_seconds] if self.context_seconds else []
        while beyond and beyond[0] / REACH_RATIO > self.window_seconds / 2:
            beyond.insert(0, beyond[0] / REACH_RATIO)
        return [int((self.window_seconds / 2 + seconds) / self.step_seconds) for seconds in (0, *beyond)]

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if tokenizer is not None:
            if not (isinstance(tokenizer, EcgWaveTokenizer) and tokenizer.vocabulary.is_wave_v2):
                raise EcgError("Windows are read from `wave-v2`, or a vocabulary trained like it. Use one.")
            logs = tokenizer.scales["RR"].centres()
            values = tokenizer.token_vectors(VECTOR_SIZE)[tokenizer.field_ids["RR"][:-1], BEAT_COLUMNS["RR"]]
            changes["interval_scale"] = np.polyfit(values.astype(float), logs, 1).tolist()
        return super().from_preset(preset, tokenizer, **changes)
