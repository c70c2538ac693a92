"""The two tokenizers.

`wave.py` reads a vocabulary through `wave_v1` or `wave_v2`, which both use `wave_shared`. `timestep` is the other one.
"""
