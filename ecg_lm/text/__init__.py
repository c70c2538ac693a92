"""Training the dual encoder on reports."""
