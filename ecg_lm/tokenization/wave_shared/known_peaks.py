"""Beat positions that the caller gives."""

from typing import Any

import numpy as np

from ...errors import EcgError


def check_peaks(peaks: Any, length: float) -> np.ndarray:
    """Return known peak positions as integers, or say what is wrong with them."""
    array = np.asarray(peaks)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iuf" or (array != np.floor(array)).any())):
        raise EcgError("peaks must be a flat list of whole sample indices. Multiply times in seconds by the rate.")
    if array.size and not (array.min() >= 0 and array.max() < length):
        raise EcgError(f"peaks run from {array.min()} to {array.max()}, outside the signal. Give indices into it.")
    if (np.diff(array.astype(np.int64)) <= 0).any():
        raise EcgError("peaks must be strictly increasing. Sort them and drop duplicates.")
    return array.astype(np.int64)
