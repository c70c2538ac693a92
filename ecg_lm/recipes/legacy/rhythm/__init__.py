"""The `rhythm` checkpoint."""
