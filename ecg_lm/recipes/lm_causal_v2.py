# FORWARD
# ruff: noqa
from .language_models import whole_recordings
