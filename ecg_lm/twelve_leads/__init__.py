"""The twelve-lead reading: measurements, and statements in words."""
