"""Count vectors of wave tokens, for scikit-learn."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..errors import EcgError
from ..io.recording import RecordingLike
from ..storage import resolve_folder
from .wave import EcgWaveTokenizer


def count_vectors(sequences: Iterable[np.ndarray], size: int, normalize: bool = True) -> np.ndarray:
    """`(sequences, size)`: how often each id occurs, or with `normalize`, its share of the sequence."""
    counts = np.array([np.bincount(ids, minlength=size) for ids in sequences], np.float32).reshape(-1, size)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) if normalize else counts


class EcgCountVectorizer(TransformerMixin, BaseEstimator):
    """From raw signals to token counts. `fit` learns the vocabulary, so in cross-validation it sees no test fold.

    Args:
        sampling_rate: In Hz, for bare arrays.
        preset: The wave tokenizer's preset.
        clusters: Clusters for each shape, in place of the preset's.
        vocabulary: A shipped name or a saved folder, used in place of learning one.
        normalize: Give shares, so that recordings of different lengths compare.
        random_state: The seed of the clustering.
    """

    def __init__(
        self,
        sampling_rate: float | None = None,
        preset: str = "v2",
        clusters: int | None = None,
        vocabulary: str | None = None,
        normalize: bool = True,
        random_state: int = 0,
    ) -> None:
        self.sampling_rate = sampling_rate
        self.preset = preset
        self.clusters = clusters
        self.vocabulary = vocabulary
        self.normalize = normalize
        self.random_state = random_state

    @staticmethod
    def _recordings(signals: Iterable[RecordingLike]) -> Sequence[RecordingLike]:
        """Here, as everywhere in scikit-learn, an array's rows are the examples."""
        if isinstance(signals, np.ndarray) and signals.ndim == 1 and signals.dtype != object:
            raise EcgError("X must hold several recordings: a list, or an array with one a row. Wrap one in a list.")
        return list(signals.to_numpy() if hasattr(signals, "to_numpy") else signals)

    def fit(self, X: Iterable[RecordingLike], y: object = None) -> Self:
        if self.vocabulary:
            self.tokenizer_ = EcgWaveTokenizer.from_pretrained(resolve_folder(self.vocabulary))
            return self
        size: dict[str, Any] = {} if self.clusters is None else {"clusters": self.clusters}
        self.tokenizer_ = EcgWaveTokenizer.train(
            self._recordings(X), self.sampling_rate, preset=self.preset, seed=self.random_state, held_out=(), **size
        )
        return self

    def transform(self, X: Iterable[RecordingLike]) -> np.ndarray:
        """`(recordings, vocabulary size)`."""
        check_is_fitted(self)
        ids = (tokens.ids for tokens in self.tokenizer_.encode_batch(self._recordings(X), self.sampling_rate))
        return count_vectors(ids, len(self.tokenizer_), self.normalize)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        check_is_fitted(self)
        return np.array(self.tokenizer_.convert_ids_to_tokens(list(range(len(self.tokenizer_)))), object)
