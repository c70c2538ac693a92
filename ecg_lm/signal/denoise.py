# FORWARD
# ruff: noqa
from ecg_lm.signal.conditioning import wavelet_denoise
