"""What the shipped checkpoints do with whole recordings: a file, a live stream or a cohort."""
