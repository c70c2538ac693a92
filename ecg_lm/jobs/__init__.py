"""Long work over many recordings: what tells one job from another, resuming it, and its table of results."""
