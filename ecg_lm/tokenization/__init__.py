"""The two tokenizers.

`wave.py` reads a vocabulary through `legacy` or `wave_v2`, which both use `wave_shared`. `timestep` is the other one.
"""
