"""Learning from recordings without labels."""

from .training.pretraining import pretrain

__all__ = ["pretrain"]
