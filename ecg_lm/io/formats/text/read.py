# FORWARD
# ruff: noqa
from ..text_files import read_text
