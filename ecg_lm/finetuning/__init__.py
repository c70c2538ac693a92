"""From a user's own labelled recordings to a saved model, and from a saved model to its scores on new ones."""

from .evaluation import evaluate
from .run import finetune

__all__ = ["evaluate", "finetune"]
