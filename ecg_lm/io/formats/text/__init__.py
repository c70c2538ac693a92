"""Text tables as people save them: decoding, cells, layout, times, and what devices put above the data."""
