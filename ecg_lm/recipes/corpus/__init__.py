"""What `base` and the checkpoints built on it learn from: real and made recordings, labelled and tokenized."""
