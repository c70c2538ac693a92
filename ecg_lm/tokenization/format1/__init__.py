"""Opens and runs stored wave vocabularies of format 1. Only the wave tokenizer imports it.

Saved ids depend on every value that is computed here, so none may change.
"""
