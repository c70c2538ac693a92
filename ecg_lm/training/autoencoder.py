# FORWARD
# ruff: noqa
from ecg_lm.tokenization.timestep import train_timestep_tokenizer
