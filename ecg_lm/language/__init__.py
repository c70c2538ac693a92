"""The uses of language models: embeddings, surprise and continuations."""
