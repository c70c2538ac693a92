# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_text import MOST_TOKENS
from ecg_lm.models.modeling_text import chosen_text_model
from ecg_lm.models.modeling_text import load_text_tokenizer
from ecg_lm.models.modeling_text import load_text_encoder
from ecg_lm.models.modeling_text import sentence_vectors
