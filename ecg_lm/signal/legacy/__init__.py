"""The detector of the legacy vocabularies. Their ids depend on it, so what it finds must never change."""
