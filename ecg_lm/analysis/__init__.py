"""Whole-recording analysis: beats, episodes, Holter figures and the verdict, for a file or a live stream."""
