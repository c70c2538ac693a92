# FORWARD
# ruff: noqa
from ecg_lm.signal.median_beat import is_printout
from ecg_lm.signal.median_beat import with_whole_leads
