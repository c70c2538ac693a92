"""Faults in how a twelve-lead ECG was hooked up or exported: dead leads, broken sums, and swapped arms."""

import numpy as np

from ..io.leads import STANDARD_LEADS

# How much of the heart's leftward and downward voltage each limb lead sees, in the standard order.
_SINE = np.sqrt(3) / 2
LIMB_VECTORS = np.array([(1, 0), (0.5, _SINE), (-0.5, _SINE), (-0.75, -_SINE / 2), (0.75, -_SINE / 2), (0, _SINE)])
LIMBS = len(LIMB_VECTORS)

_LEAD_I, _LEFT_CHEST = STANDARD_LEADS.index("I"), [STANDARD_LEADS.index(name) for name in ("V6", "V5")]
_FLAT_SHARE = 0.015  # of the median lead's size
_LEAST_KNOWN = 0.2  # of a lead's samples; a cart that stores only what it prints keeps a quarter
_BROKEN_SUMS = 0.15  # the part of the limb leads that two directions cannot explain
_STRANGE = 0.07  # the same, for any two directions and with every lead at one size
_SWAPPED, _SWAPPED_WITHOUT_CHEST = -0.5, -1.2  # set on PTB-XL's training folds


def flat_leads(signal: np.ndarray) -> np.ndarray:
    """Which columns of a filtered `(samples, leads)` are mostly missing, or tiny beside the others."""
    sizes = np.nan_to_num(signal).std(axis=0)
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return (np.isfinite(signal).mean(axis=0) < _LEAST_KNOWN) | (sizes <= _FLAT_SHARE * usual)


def breaks_einthoven(limbs: np.ndarray) -> bool:
    """Whether filtered limb leads, `(samples, 6)` with NaN for an absent one, fail the sums that tie them."""
    given = np.isfinite(limbs).any(axis=0)
    values = limbs[:, given][np.isfinite(limbs[:, given]).all(axis=1)].T
    if given.sum() < 3 or not values.size:
        return False
    explained = LIMB_VECTORS[given] @ np.linalg.pinv(LIMB_VECTORS[given]) @ values
    return bool(np.linalg.norm(values - explained) > _BROKEN_SUMS * np.linalg.norm(values))


def has_strange_limbs(limbs: np.ndarray) -> bool:
    """Whether no gains or signs could mend those sums, since a column holds something other than a limb lead."""
    given = np.isfinite(limbs).any(axis=0)
    values = limbs[:, given][np.isfinite(limbs[:, given]).all(axis=1)].astype(float)
    if given.sum() < 3 or not values.size:
        return False
    sizes = np.linalg.svd(values / (np.linalg.norm(values, axis=0) + 1e-30), compute_uv=False)
    return bool(np.linalg.norm(sizes[2:]) > _STRANGE * np.linalg.norm(sizes))


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    """0 where either is unknown, so that it counts for neither side."""
    return float(np.nan_to_num(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-20)))


def arms_look_swapped(p: np.ndarray, qrs: np.ndarray, t: np.ndarray) -> bool:
    """From a median beat's waves, each `(samples, 12)` above its baseline.

    Swapping the arms turns lead I over and leaves the chest alone. So its P and QRS point down, and it stops
    resembling V6, which looks from the same side.
    """

    def upright(wave: np.ndarray) -> float:
        return _cosine(wave[:, _LEAD_I], np.ones(len(wave)))

    evidence = upright(p) + 2 * upright(qrs)
    for chest in _LEFT_CHEST:
        if np.isfinite(qrs[:, chest]).all():
            return evidence + sum(_cosine(wave[:, _LEAD_I], wave[:, chest]) for wave in (qrs, t)) < _SWAPPED
    return evidence < _SWAPPED_WITHOUT_CHEST
