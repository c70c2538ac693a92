"""Opens and runs the wave vocabularies of format 1, `wave-elp` among them. Only the wave tokenizer imports it.

Saved ids depend on every value that is computed here, so none may change.
"""
