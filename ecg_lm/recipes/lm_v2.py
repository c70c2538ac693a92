# FORWARD
# ruff: noqa
from .language_models import PROBE_SEEDS, probed
