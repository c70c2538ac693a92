# FORWARD
# ruff: noqa
from ..jobs.identity import weights_fingerprint as model_fingerprint
