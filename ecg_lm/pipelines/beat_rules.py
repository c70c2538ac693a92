# FORWARD
# ruff: noqa
from ecg_lm.pipelines.beats import BEAT_CLASSES
from ecg_lm.pipelines.beats import NEED_A_SIGNAL
from ecg_lm.pipelines.beats import relabelled
from ecg_lm.pipelines.beats import without_sinus_tachycardia
from ecg_lm.pipelines.beats import token_flags
from ecg_lm.pipelines.beats import timed_probabilities
