# FORWARD
# ruff: noqa
from ecg_lm.analysis.twelve_leads import BROKEN_SUMS, SWAPPED_ARMS, TwelveLeads, has_standard_leads, read_twelve_leads
