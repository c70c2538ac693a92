# FORWARD
# ruff: noqa
from ecg_lm.pipelines.inputs import varying_columns
from ecg_lm.pipelines.inputs import trained_leads
