# FORWARD
# ruff: noqa
from ..training.language_models import WINDOW_SECONDS, WINDOW_TOKENS, new_language_model, tokenizer_to_save
