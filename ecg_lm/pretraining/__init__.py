"""Learning from recordings without labels."""
