# FORWARD
# ruff: noqa
from .array_files import local_datasets
from .array_files import attribute_values
from .array_files import read_hdf5
