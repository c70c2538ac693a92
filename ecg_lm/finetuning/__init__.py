"""From a user's own labelled recordings to a saved model."""

from .run import finetune

__all__ = ["finetune"]
