# FORWARD
# ruff: noqa
from ecg_lm.signal.interference import CELLS_A_SECOND
from ecg_lm.signal.interference import SharpPoints as Bends
from ecg_lm.signal.interference import second_size
from ecg_lm.signal.interference import curvature_reach as bend_reach
from ecg_lm.signal.interference import tiles
from ecg_lm.signal.interference import around
from ecg_lm.signal.interference import sharp_points as sharp_bends
