# FORWARD
# ruff: noqa
from ...delimited import open_text
