# FORWARD
# ruff: noqa
from .beats import FEWEST_BEATS, record_confusions
