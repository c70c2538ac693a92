"""Word2Vec embeddings of wave tokens, through gensim."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import EcgError, require
from .batching import each_recording
from .wave import EcgWaveTokenizer

_SENTENCE = 5000  # gensim drops what lies beyond 10,000 words


@dataclass
class WaveVectors:
    """`vectors` has a row for each id, ready for `models.set_embeddings`; zero for a token that never occurred."""

    tokenizer: EcgWaveTokenizer
    vectors: np.ndarray

    def most_similar(self, token: str, count: int = 5) -> list[tuple[str, float]]:
        """The nearest other tokens of the same field, with their cosine similarity."""
        index = self.tokenizer.convert_tokens_to_ids(token)
        lengths = np.linalg.norm(self.vectors, axis=1)
        field = next((ids for ids in self.tokenizer.field_ids.values() if index in ids), None)
        if field is None or not lengths[index]:
            raise EcgError(f"{token!r} did not occur in the recordings. Choose a token from `tokenizer.tokenize`.")
        others = [i for i in field if i != index and lengths[i]]
        cosines = self.vectors[others] @ self.vectors[index] / (lengths[others] * lengths[index])
        return [
            (self.tokenizer.convert_ids_to_tokens(others[i]), float(cosines[i])) for i in np.argsort(-cosines)[:count]
        ]


def train_word2vec(
    tokenizer: EcgWaveTokenizer,
    recordings: Iterable[Any],
    sampling_rate: float | None = None,
    *,
    size: int = 96,
    epochs: int = 5,
    seed: int = 0,
) -> WaveVectors:
    """Skip-gram vectors of length `size`, whose context is one beat on either side."""
    word2vec = require("gensim.models", "word2vec").Word2Vec
    names = np.array(tokenizer.convert_ids_to_tokens(list(range(len(tokenizer)))), object)
    encoded = (tokenizer.encode_recording(row, sampling_rate).ids for row in each_recording(recordings, "tokenizing"))
    sentences = [names[ids[at : at + _SENTENCE]].tolist() for ids in encoded for at in range(0, len(ids), _SENTENCE)]
    if sum(map(len, sentences)) <= len(sentences):
        raise EcgError("No beats were found in the recordings. Check their sampling rates and leads.")
    options = {"sg": 1, "min_count": 1, "workers": 1, "hashfxn": lambda word: zlib.crc32(word.encode())}
    learned = word2vec(
        sentences, vector_size=size, window=len(tokenizer.fields), epochs=epochs, seed=seed, **options
    ).wv
    vectors = np.zeros((len(tokenizer), size), np.float32)
    vectors[tokenizer.convert_tokens_to_ids(learned.index_to_key)] = learned.vectors
    return WaveVectors(tokenizer, vectors)
