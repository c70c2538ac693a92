"""Sharing on the Hugging Face Hub, and as ONNX."""

from .export import export_onnx
from .push import push_checkpoint, push_dataset

__all__ = ["export_onnx", "push_checkpoint", "push_dataset"]
