"""Why a model gave its answer: `reference` to `attribution`, `explainer` to `explanation`, and `run` for callers."""
