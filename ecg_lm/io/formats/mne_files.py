# FORWARD
# ruff: noqa
from .lab_files import BRAINVISION_PARTS
from .lab_files import brainvision_parts
from .lab_files import read_brainvision
from .lab_files import read_fif
