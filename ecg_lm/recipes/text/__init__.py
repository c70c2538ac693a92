"""The `text` checkpoint."""
