# FORWARD
# ruff: noqa
from .wfdb_files import Signal
from .wfdb_files import Header
from .wfdb_files import read_header
from .wfdb_files import locate
from .wfdb_files import named_files
