# FORWARD
# ruff: noqa
from ecg_lm.pipelines.classification import token_room
from ecg_lm.pipelines.classification import classifier_spans
