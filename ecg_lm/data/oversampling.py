# FORWARD
# ruff: noqa
from .segments import oversample
from .segments import smote
