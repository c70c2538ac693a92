# FORWARD
# ruff: noqa
from ecg_lm.report.pages import Match, write_matches
