"""Why a model gave its answer.

`run` reads the recordings, `reference` sets each beside a normal one, and `attribution` finds the evidence between the
two. `explainer` turns that, and the beat that `moving` finds, into an `explanation`.
"""
