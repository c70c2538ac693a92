"""The model families. Each class is `Ecg<Family>Config`, `...Model` or `...For<Task>`, in its family's folder."""

from .families import build_model, set_embeddings

__all__ = ["build_model", "set_embeddings"]
