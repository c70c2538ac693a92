"""Learning from recordings without labels."""

from .run import pretrain

__all__ = ["pretrain"]
