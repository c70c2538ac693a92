"""What the wave tokenizer needs of a kind of vocabulary."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..io.recording import Recording
from .encoding import Tokens
from .vocabulary import Vocabulary
from .wave_shared.bins import Scale


class Scheme(Protocol):
    """The way from a recording to one vocabulary's ids, and back.

    Attributes:
        names: Of the tokens, by id.
        fields: The kinds of token, in the order of their ids, which `field_ids` gives.
        scales: The bins of each field that is a measure.
        codebooks: `(clusters, points)` for each field that is a shape.
        opening_ids: Ids below this open a token group or stand alone.
    """

    vocabulary: Vocabulary
    reads_all_leads: bool
    names: list[str]
    fields: list[str]
    field_ids: dict[str, range]
    scales: dict[str, Scale]
    codebooks: dict[str, np.ndarray]
    opening_ids: int

    def encode(
        self,
        recording: Recording | None,
        rate: float | None,
        peaks: ArrayLike | None,
        max_bpm: float | None,
        offsets: bool,
    ) -> Tokens:
        """Without a recording, `peaks` and their `rate` are all that is known."""

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, `(waves, points)`."""

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Ids that came as text, with the token groups that they show."""

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> np.ndarray:
        """An approximate waveform, `(samples,)`."""

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """`(len(names), size)`, in which neighbouring bins and like shapes lie close."""
