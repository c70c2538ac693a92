# FORWARD
# ruff: noqa
from ..jobs.corpus import Corpus, Name, files_in
