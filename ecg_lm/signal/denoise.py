"""Wavelet denoising."""

import warnings

import numpy as np
import pywt

from .conditioning import blocks

_BLOCK, _MARGIN = 2**17, 2**13  # multiples of 2**levels, so that every block sees the same wavelet grid


def wavelet_denoise(x: np.ndarray, wavelet: str = "bior6.8", levels: int = 8) -> np.ndarray:
    """Soft-threshold the detail coefficients of a finite `(samples,)` lead at the universal threshold.

    The noise level comes from the finest details (their median absolute value over 0.6745), block by block.
    """
    out = np.empty(len(x), np.float32)
    for low, start, stop, high in blocks(len(x), _BLOCK, _MARGIN):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Level value")  # a short lead only has wider edge effects
            approximation, *details = pywt.wavedec(np.array(x[low:high], float), wavelet, level=levels)
        threshold = np.median(np.abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(high - low))
        if threshold > 0:
            with np.errstate(divide="ignore"):
                details = [pywt.threshold(detail, threshold, "soft") for detail in details]
        out[start:stop] = pywt.waverec([approximation, *details], wavelet)[start - low : stop - low]
    return out
