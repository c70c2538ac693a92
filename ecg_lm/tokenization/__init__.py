"""The two tokenizers, `wave` and `timestep`, and what they share. `elp` and `format1` are other wave schemes."""
