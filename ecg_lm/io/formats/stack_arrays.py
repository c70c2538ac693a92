# FORWARD
# ruff: noqa
from ..stacks import StoredArray
from ..stacks import stored_arrays
