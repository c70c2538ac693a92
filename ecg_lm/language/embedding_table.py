# FORWARD
# ruff: noqa
from ..jobs.embeddings import load_embeddings
