# FORWARD
# ruff: noqa
from ecg_lm.tokenization.encoding import Request
