"""Sharing on the Hugging Face Hub."""

from .push import push_checkpoint, push_dataset

__all__ = ["push_checkpoint", "push_dataset"]
