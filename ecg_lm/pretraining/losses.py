# FORWARD
# ruff: noqa
from ..training.language_models import labeller, mean_loss, next_tokens, summed_losses
