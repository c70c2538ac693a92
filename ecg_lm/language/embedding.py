# FORWARD
# ruff: noqa
from ecg_lm.analysis.embedding import embedding_windows
from ecg_lm.analysis.embedding import recording_vectors
from ecg_lm.analysis.embedding import Embedder
from ecg_lm.analysis.embedding import embed
