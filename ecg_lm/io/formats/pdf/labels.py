# FORWARD
# ruff: noqa
from .traces import Stretch
from .traces import lead_in_text
from .traces import name_rows
