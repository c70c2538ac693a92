"""Synthetic signals for training: noise, hearts and rhythms that the databases have too few of."""
