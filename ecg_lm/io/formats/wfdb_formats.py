# FORWARD
# ruff: noqa
from .wfdb_files import DIFFERENCES
from .wfdb_files import signed
from .wfdb_files import int24
from .wfdb_files import SignalFile
