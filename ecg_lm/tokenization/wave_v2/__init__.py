"""`wave-v2`: any leads, absolute shape and size, and time without beats. See `fields.py`."""
