"""The R-peak detector of `wave-v2`."""
