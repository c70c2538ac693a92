# FORWARD
# ruff: noqa
from ecg_lm.pipelines.episodes import EPISODE_LABELS
from ecg_lm.pipelines.episodes import NEED_A_SIGNAL
from ecg_lm.pipelines.episodes import EpisodeScores
from ecg_lm.pipelines.episodes import find_episodes
