# FORWARD
# ruff: noqa
from ecg_lm.pipelines.classification import EVEN
from ecg_lm.pipelines.classification import saved_thresholds
from ecg_lm.pipelines.classification import decide
from ecg_lm.pipelines.classification import joined_names
