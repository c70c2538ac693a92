"""Files in: one entry point, `read.read_recording`, and a reader for each format."""
