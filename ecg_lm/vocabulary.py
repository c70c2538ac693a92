"""Tools around a wave vocabulary: count vectors, Word2Vec, BPE and pictures."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from json import loads
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from .errors import EcgError, require
from .io.read import as_source
from .io.recording import RecordingLike
from .storage import resolve_folder
from .tokenization.batching import each_recording, in_batches, of_known_unit
from .tokenization.encoding import Tokens
from .tokenization.vocabulary import RESERVED, SPECIAL_TOKENS
from .tokenization.wave import EcgWaveTokenizer
from .tokenization.wave.plots import plot_elbow, plot_gallery, plot_map

__all__ = ["EcgCountVectorizer", "plot_elbow", "plot_gallery", "plot_map", "train_bpe", "train_word2vec"]

_SENTENCE = 5000  # gensim drops what lies beyond 10,000 words
_LETTERS = 0xF0000  # a private-use plane, in which each wave token is one character while merges are learned
_SPACE = "▁"


def _tokenized(
    tokenizer: EcgWaveTokenizer, recordings: Iterable[RecordingLike], sampling_rate: float | None, unit: str | None
) -> Iterator[Tokens]:
    """A batch at a time. What is learned from tokens would also learn their sizes, so those must be known."""
    if not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError("This needs a wave vocabulary, whose tokens recur. Use `wave-v2`.")
    sources = (as_source(row, sampling_rate, unit=unit) for row in each_recording(recordings, None))
    if tokenizer.reads_millivolts:
        sources = (of_known_unit(source, number) for number, source in enumerate(sources))
    for batch in in_batches(sources, lambda source: source, "tokenizing"):
        yield from tokenizer.encode_batch(batch)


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
        unit: What the values are, where the recording does not say: `"mV"`, `"uV"`, `"V"` or `"none"`.
    """

    def __init__(
        self,
        sampling_rate: float | None = None,
        preset: str = "v2",
        clusters: int | None = None,
        vocabulary: str | None = None,
        normalize: bool = True,
        random_state: int = 0,
        unit: str | None = None,
    ) -> None:
        self.sampling_rate = sampling_rate
        self.preset = preset
        self.clusters = clusters
        self.vocabulary = vocabulary
        self.normalize = normalize
        self.random_state = random_state
        self.unit = unit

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
            self._recordings(X),
            self.sampling_rate,
            unit=self.unit,
            preset=self.preset,
            seed=self.random_state,
            held_out=(),
            **size,
        )
        return self

    def transform(self, X: Iterable[RecordingLike]) -> np.ndarray:
        """`(recordings, vocabulary size)`."""
        check_is_fitted(self)
        ids = (tokens.ids for tokens in _tokenized(self.tokenizer_, self._recordings(X), self.sampling_rate, self.unit))
        return count_vectors(ids, len(self.tokenizer_), self.normalize)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        check_is_fitted(self)
        return np.array(self.tokenizer_.convert_ids_to_tokens(list(range(len(self.tokenizer_)))), object)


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
    recordings: Iterable[RecordingLike],
    sampling_rate: float | None = None,
    *,
    unit: str | None = None,
    size: int = 96,
    epochs: int = 5,
    seed: int = 0,
) -> WaveVectors:
    """Skip-gram vectors of length `size`, whose context is as many tokens on either side as a beat has on one lead."""
    word2vec = require("gensim.models", "word2vec").Word2Vec
    encoded = [tokens.ids for tokens in _tokenized(tokenizer, recordings, sampling_rate, unit)]
    names = np.array(tokenizer.convert_ids_to_tokens(list(range(len(tokenizer)))), object)
    sentences = [names[ids[at : at + _SENTENCE]].tolist() for ids in encoded for at in range(0, len(ids), _SENTENCE)]
    if sum(map(len, sentences)) <= len(sentences):
        raise EcgError("No beats were found in the recordings. Check their sampling rates and leads.")
    options = {"sg": 1, "min_count": 1, "workers": 1, "hashfxn": lambda word: zlib.crc32(word.encode())}
    beat = sum(len(fields) for word, fields in tokenizer.scheme.words.items() if word in ("beat", "beat_lead"))
    learned = word2vec(sentences, vector_size=size, window=beat, epochs=epochs, seed=seed, **options).wv
    vectors = np.zeros((len(tokenizer), size), np.float32)
    vectors[tokenizer.convert_tokens_to_ids(learned.index_to_key)] = learned.vectors
    return WaveVectors(tokenizer, vectors)


def _as_letters(tokens: Tokens) -> str:
    """A word for each token group."""
    letters = np.where(tokens.ids >= len(RESERVED), tokens.ids + _LETTERS, ord(" "))
    return np.insert(letters, tokens.cuts(), ord(" ")).astype("<u4").tobytes().decode("utf-32-le")


def train_bpe(
    tokenizer: EcgWaveTokenizer,
    recordings: Iterable[RecordingLike],
    sampling_rate: float | None = None,
    *,
    unit: str | None = None,
    merges: int = 8000,
) -> Tokenizer:
    """A plain `tokenizers.Tokenizer` for the text that `tokenizer.decode` gives. No word spans two beats.

    Its `save` writes a `tokenizer.json` that loads without this package. BPE starts from characters, so the first
    merges spell out each wave token from its leading space, and the learned ones come after them.
    """
    if merges < 1:
        raise EcgError(f"merges is {merges}. Give a number above zero.")
    texts = [_as_letters(tokens) for tokens in _tokenized(tokenizer, recordings, sampling_rate, unit)]
    if not any(map(str.strip, texts)):
        raise EcgError("No beats were found in the recordings. Check their sampling rates and leads.")
    names = {chr(_LETTERS + i): _SPACE + name for name, i in tokenizer.get_vocab().items() if i >= len(RESERVED)}
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    options: dict[str, Any] = {"initial_alphabet": sorted(names), "min_frequency": 2, "show_progress": False}
    trainer = trainers.BpeTrainer(vocab_size=len(names) + merges, **options)
    learner.train_from_iterator(texts, trainer)

    spelled = sorted({(name[:i], name[i]) for name in names.values() for i in range(1, len(name))})
    learned: list[Any] = [
        tuple("".join(map(names.__getitem__, word)) for word in pair)
        for pair in loads(learner.to_str())["model"]["merges"]
    ]
    words = dict.fromkeys([*RESERVED, *sorted(set("".join(names.values()))), *map("".join, spelled + learned)])
    bpe = Tokenizer(
        models.BPE({word: i for i, word in enumerate(words)}, spelled + learned, unk_token=SPECIAL_TOKENS["unk_token"])
    )
    openers = "|".join(name for name, ids in tokenizer.field_ids.items() if ids.start < tokenizer.scheme.opening_ids)
    opening = pre_tokenizers.Split(Regex(f"{_SPACE}(?:{openers})(?=[0-9?])"), "merged_with_next")
    bpe.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Metaspace(split=False), opening])
    bpe.decoder = decoders.Sequence(
        [decoders.Replace("[", f"{_SPACE}["), decoders.Replace(_SPACE, " "), decoders.Fuse(), decoders.Strip(" ", 1)]
    )
    bpe.add_special_tokens(
        [AddedToken(token, lstrip=True, rstrip=True, special=True) for token in SPECIAL_TOKENS.values()]
    )
    bpe.add_tokens([AddedToken(RESERVED[-1], lstrip=True, rstrip=True, normalized=False)])
    return bpe
