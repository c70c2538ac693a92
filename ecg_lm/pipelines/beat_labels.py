# FORWARD
# ruff: noqa
from ecg_lm.pipelines.beats import EcgBeatClassificationPipeline
