"""The recipes of the legacy detector and vocabularies, and of the superseded checkpoints that read them."""
