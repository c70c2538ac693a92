# FORWARD
# ruff: noqa
from ..finetuning.text import TOP, Paired, Reports, align, new_text_model, report_ranks, retrieval_report
