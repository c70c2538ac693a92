# FORWARD
# ruff: noqa
from ecg_lm.analysis.statements import INFARCTS, NEEDS_A_UNIT, NORMAL, SINUS, TEXTS, choose_statements
