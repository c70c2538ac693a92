# FORWARD
# ruff: noqa
from .language_models import SHARES
from .multitask import pooled_states
