# FORWARD
# ruff: noqa
from ecg_lm.analysis.twelve_leads import TwelveLeads, read_twelve_leads
from ecg_lm.signal.electrodes import BROKEN_SUMS, SWAPPED_ARMS, has_standard_leads
