# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_segmenter import segment_logits
from ecg_lm.models.modeling_segmenter import delineate
