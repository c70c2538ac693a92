# FORWARD
# ruff: noqa
from ecg_lm.signal.network import WEIGHTS_FILE
from ecg_lm.signal.network import FRAME
from ecg_lm.signal.network import STEP
from ecg_lm.signal.network import CELL
from ecg_lm.signal.network import FILTER
from ecg_lm.signal.network import SLOPE
from ecg_lm.signal.network import SCALE_BEFORE
from ecg_lm.signal.network import SCALE_AFTER
from ecg_lm.signal.network import FLOOR
from ecg_lm.signal.network import FINE_TAPS
from ecg_lm.signal.network import COARSE_TAPS
from ecg_lm.signal.network import FINAL_TAPS
from ecg_lm.signal.network import Weights
from ecg_lm.signal.network import Reading
from ecg_lm.signal.network import shipped_weights
from ecg_lm.signal.network import steepest_slopes
from ecg_lm.signal.network import gains
from ecg_lm.signal.network import Layers
from ecg_lm.signal.network import Network
from ecg_lm.signal.network import read_leads
