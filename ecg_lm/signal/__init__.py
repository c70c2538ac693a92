"""Filtering, peaks and waves, in NumPy and Numba. Nothing here knows of torch or transformers."""
