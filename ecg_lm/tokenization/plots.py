# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.plots import plot_gallery
from ecg_lm.tokenization.wave.plots import plot_centroids
from ecg_lm.tokenization.wave.plots import plot_map
from ecg_lm.tokenization.wave.plots import plot_elbow
