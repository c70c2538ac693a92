"""The two tokenizers, `wave` and `timestep`, and what they share. `format1` runs older wave vocabularies."""
