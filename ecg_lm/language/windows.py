"""How much a language model is shown at once."""

from transformers import PreTrainedModel

BATCH_TOKENS = 6000  # attention and the logits take far more memory a token than the classifiers do


def window_tokens(model: PreTrainedModel) -> int:
    return (getattr(model.config, "window", None) or 512) - 2
