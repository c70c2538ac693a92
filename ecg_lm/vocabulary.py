"""Tools around a wave vocabulary: count vectors, Word2Vec, BPE and pictures."""

from .tokenization.bpe import train_bpe
from .tokenization.counts import EcgCountVectorizer
from .tokenization.plots import plot_elbow, plot_gallery, plot_map
from .tokenization.word2vec import train_word2vec

__all__ = ["EcgCountVectorizer", "plot_elbow", "plot_gallery", "plot_map", "train_bpe", "train_word2vec"]
