# FORWARD
# ruff: noqa
from ..annotations import AnnotationFile
from ..annotations import parse_annotations
