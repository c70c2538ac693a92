"""A latent vector as one integer. The rule is fixed, so an id means the same in every call and process.

Each number is compressed by an inverse hyperbolic sine, which spends the levels on small waves, then rounded.
"""

import numpy as np

from ...signal.jit import compiled
from ..vocabulary import RESERVED

FIRST_ID = len(RESERVED)
MAX_BITS = 62
# In standard deviations of the latent. Both are part of the saved format.
KNEE, LIMIT = 0.25, 24.0


def levels(bits: int) -> np.ndarray:
    """The value that each code stands for."""
    half = 2 ** (bits - 1)
    return np.sinh(np.arange(-half, half) * (np.arcsinh(LIMIT / KNEE) / half)) * KNEE


@compiled
def _join(codes: np.ndarray, bits: int) -> np.ndarray:
    ids = np.full(len(codes), FIRST_ID, np.int64)
    for i in range(len(codes)):
        for k in range(codes.shape[1]):
            ids[i] += np.int64(codes[i, k]) << (bits * k)
    return ids


def pack(latent: np.ndarray, bits: int) -> np.ndarray:
    """From `(steps, latent_size)` to ids.

    >>> bool(abs(unpack(pack(np.array([[0.5, -2.0]]), 10), 2, 10) - [0.5, -2.0]).max() < 0.02)
    True
    """
    half = 2 ** (bits - 1)
    warped = np.arcsinh(latent / KNEE) * float(half / np.arcsinh(LIMIT / KNEE))
    return _join(np.clip(np.rint(warped) + half, 0, 2 * half - 1).astype(np.int32), bits)


def codes_of(ids: np.ndarray, size: int, bits: int) -> np.ndarray:
    """`(steps, size)`, each from 0 to `2**bits - 1`."""
    return ((ids[:, None] - FIRST_ID) >> (bits * np.arange(size))) & (2**bits - 1)


def unpack(ids: np.ndarray, size: int, bits: int) -> np.ndarray:
    """From ids to `(steps, size)`; zero for reserved ids."""
    return levels(bits)[codes_of(ids, size, bits)].astype(np.float32) * (ids >= FIRST_ID)[:, None]
