# FORWARD
# ruff: noqa
from ecg_lm.pipelines.base import token_logits
