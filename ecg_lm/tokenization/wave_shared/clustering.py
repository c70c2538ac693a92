# FORWARD
# ruff: noqa
from ecg_lm.tokenization.quantizing import CLUSTER_METHODS
from ecg_lm.tokenization.quantizing import PATIENT
from ecg_lm.tokenization.quantizing import ELBOW_SIZES
from ecg_lm.tokenization.quantizing import check_clustering
from ecg_lm.tokenization.quantizing import sampling_weights
from ecg_lm.tokenization.quantizing import Reservoir
from ecg_lm.tokenization.quantizing import nearest
from ecg_lm.tokenization.quantizing import fit_centroids
from ecg_lm.tokenization.quantizing import elbow
from ecg_lm.tokenization.quantizing import fit_codebook
