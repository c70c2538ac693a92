# FORWARD
# ruff: noqa
from ecg_lm.pipelines.classification import EcgZeroShotClassificationPipeline
