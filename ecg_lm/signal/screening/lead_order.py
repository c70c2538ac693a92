"""The order of twelve columns, from the sums that tie the limb leads together."""

from itertools import combinations

import numpy as np

from ...io.leads import STANDARD_LEADS
from ...io.recording import Recording
from ..electrodes import LIMB_VECTORS, LIMBS

_SECONDS, _STEP_SECONDS = 10, 0.02
_MISFIT, _FIT = 0.15, 0.07  # the part of the limb leads that I and II leave unexplained: in a wrong order, and a right
_FROM_I_AND_II = LIMB_VECTORS @ np.linalg.inv(LIMB_VECTORS[:2])
_AVR = STANDARD_LEADS.index("aVR")


def _limb_columns(products: np.ndarray, first: int, second: int) -> tuple[float, list[int], bool]:
    """If these two are I and II: the misfit, the limb leads' columns, and whether aVR is upside down (Cabrera's)."""
    pair = [first, second]
    powers = np.einsum("ij,jk,ik->i", _FROM_I_AND_II, products[np.ix_(pair, pair)], _FROM_I_AND_II)
    shared = _FROM_I_AND_II @ products[pair]  # (limb leads, columns)
    signs = np.ones_like(shared)
    signs[_AVR] = np.sign(shared[_AVR])
    misfits = powers[:, None] - 2 * signs * shared + np.diag(products)
    columns = misfits.argmin(axis=1)
    misfit = np.sqrt(max(0, misfits.min(axis=1).sum()) / (powers.sum() + 1e-300)) if len(set(columns)) == LIMBS else 1
    return float(misfit), columns.tolist(), bool(signs[_AVR, columns[_AVR]] < 0)


def true_order(recording: Recording) -> tuple[list[int], bool] | None:
    """For columns taken to be in the standard order that are not: each lead's column, and whether aVR is upside down.

    Lead I is taken to come before II, and the chest leads to run from V1 to V6, as in every order that carts write.
    """
    if tuple(recording.leads) != STANDARD_LEADS:
        return None
    rate = recording.sampling_rate
    start = max(0, round((len(recording.signal) - _SECONDS * rate) / 2))
    piece = np.asarray(recording.signal[start : start + round(_SECONDS * rate)])[:: max(1, round(_STEP_SECONDS * rate))]
    slopes = np.diff(piece[np.isfinite(piece).all(axis=1)].astype(float), axis=0)
    products = slopes.T @ slopes
    if len(slopes) < 1 / _STEP_SECONDS or not np.diag(products)[:2].all():
        return None
    sums = slopes[:, :2] @ _FROM_I_AND_II.T
    if np.linalg.norm(slopes[:, :LIMBS] - sums) < _MISFIT * np.linalg.norm(sums):
        return None
    misfit, limbs, inverted = min(_limb_columns(products, *pair) for pair in combinations(range(len(products)), 2))
    if misfit > _FIT or (limbs == list(range(LIMBS)) and not inverted):
        return None
    return [*limbs, *(column for column in range(len(products)) if column not in limbs)], inverted
