"""What `base-v2` and the checkpoints built on it learn from: real and made recordings, labelled and tokenized."""
