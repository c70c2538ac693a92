"""The legacy wave vocabularies. Saved ones depend on these values, which must never change."""
