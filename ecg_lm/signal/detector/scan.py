# FORWARD
# ruff: noqa
from ecg_lm.signal.scan import GRID
from ecg_lm.signal.scan import Signal
from ecg_lm.signal.scan import TOP
from ecg_lm.signal.scan import BOTTOM
from ecg_lm.signal.scan import LEAN
from ecg_lm.signal.scan import MERIT
from ecg_lm.signal.scan import Block
from ecg_lm.signal.scan import scan_each
from ecg_lm.signal.scan import scan
