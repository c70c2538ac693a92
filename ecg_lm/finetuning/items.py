# FORWARD
# ruff: noqa
from .records import Record as Item
