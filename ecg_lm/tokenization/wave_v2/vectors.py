# FORWARD
# ruff: noqa
from ecg_lm.tokenization.wave.decoding import OPENS_GROUP
from ecg_lm.tokenization.wave.decoding import OPENS_LEAD
from ecg_lm.tokenization.wave.decoding import KINDS
from ecg_lm.tokenization.wave.decoding import LEAD
from ecg_lm.tokenization.wave.decoding import SIZE
from ecg_lm.tokenization.wave.decoding import SIZE_KNOWN
from ecg_lm.tokenization.wave.decoding import UNKNOWNS
from ecg_lm.tokenization.wave.decoding import NOISE_COLUMN
from ecg_lm.tokenization.wave.decoding import FIBRILLATION
from ecg_lm.tokenization.wave.decoding import SHAPE
from ecg_lm.tokenization.wave.decoding import VECTOR_SIZE
from ecg_lm.tokenization.wave.decoding import token_values
from ecg_lm.tokenization.wave.decoding import token_vectors
