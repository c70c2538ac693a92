# FORWARD
# ruff: noqa
from ecg_lm.models.losses import pool_windows
