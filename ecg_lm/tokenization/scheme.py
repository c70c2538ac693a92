"""What the wave tokenizer needs of a kind of vocabulary."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..io.beat_times import BeatTimes
from ..io.recording import Recording
from .encoding import Tokens
from .vocabulary import Vocabulary
from .wave_shared.bins import Scale


class Request(NamedTuple):
    """What is to be tokenized. `peaks` are a recording's known beats."""

    source: Recording | BeatTimes
    peaks: ArrayLike | None = None
    max_bpm: float | None = None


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
        requests: Sequence[Request],
        offsets: bool,
    ) -> list[Tokens]:
        """A recording's tokens do not depend on the others in its batch."""

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, `(waves, points)`."""

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Ids that came as text, with the token groups that they show."""

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        """The indices of the token groups that are template beats."""

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        """An approximate waveform, `(samples,)`, and the time of each beat in it, in seconds."""

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """`(len(names), size)`, in which neighbouring bins and like shapes lie close."""


class Learner(Protocol):
    """Learns one vocabulary from a random sample of the beats that it is shown."""

    needs_recordings: bool

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        """Sample a recording's beats, which are found unless `peaks` gives them."""

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        """From the beats of all patients but these. A later call keeps the numbers of clusters that the first chose."""
