"""The `waves` checkpoint."""
