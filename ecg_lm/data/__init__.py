"""`datasets` loaders for public databases."""

from .load import DATABASES, load_database

__all__ = ["DATABASES", "load_database"]
