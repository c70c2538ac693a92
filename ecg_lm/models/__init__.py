"""The model families. Each class is `Ecg<Family>Config`, `...Model` or `...For<Task>`, and can be imported here."""

from typing import Any

from .families import FAMILIES, build_model, family_classes, set_embeddings

_CLASSES = {kind.__name__: kind for family in FAMILIES for kind in family_classes(family).values()}
__all__ = ["build_model", "set_embeddings", *_CLASSES]


def __getattr__(name: str) -> Any:
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _CLASSES[name]
