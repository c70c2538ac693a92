# FORWARD
# ruff: noqa
from ..finetuning.text import Findings, common_words, reported_findings
