# FORWARD
# ruff: noqa
from ..jobs.tables import ERROR, FILE, RECORD, WARNING, Row, as_text, from_text, is_result_table
