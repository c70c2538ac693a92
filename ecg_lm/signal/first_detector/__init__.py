"""The detector of format-1 vocabularies. Their ids depend on it, so what it finds must never change."""
