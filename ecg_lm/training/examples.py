# FORWARD
# ruff: noqa
from .batches import beat_examples, recording_example, text_examples
from .loop import evaluate, label_names, validator
