"""The ways to hook up a twelve-lead ECG wrongly, each as the arithmetic that it does to the leads.

Both legs are taken to have one potential, so the 24 orders of the four limb cables give 12 different ECGs. Swapping
the legs gives the right one.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from ..io.leads import STANDARD_LEADS

LIMBS = 6
LIMB_LEADS, CHEST_LEADS = STANDARD_LEADS[:LIMBS], STANDARD_LEADS[LIMBS:]
# Einthoven's and Goldberger's leads, from the potentials at the cables RA, LA and LL.
_FROM_CABLES = np.array([(-1, 1, 0), (-1, 0, 1), (0, -1, 1), (1, -0.5, -0.5), (-0.5, 1, -0.5), (-0.5, -0.5, 1)])
# Each limb's potential above the right arm's, in terms of leads I and II.
_RIGHT_ARM, _LEFT_ARM, _LEG = (0, 0), (1, 0), (0, 1)
FROM_I_AND_II = _FROM_CABLES @ (_RIGHT_ARM, _LEFT_ARM, _LEG)  # `(6, 2)`

# The odds of a fault that takes several mistakes, or that many a healthy heart resembles.
_SELDOM = 0.1
_RECORD_AGAIN = "Check them, and record again."


@cache
def limbs_from(given: tuple[bool, ...]) -> np.ndarray:
    """`(6, given)`: from two or more of the limb leads to the six that fit them best and obey Einthoven's law."""
    return FROM_I_AND_II @ np.linalg.pinv(FROM_I_AND_II[list(given)])


@dataclass(frozen=True, eq=False)
class Miswiring:
    """One way to hook up wrongly.

    Attributes:
        name: Short, for tables.
        note: What the user is told.
        mixing: `(12, 12)`, from the true leads to those that are recorded.
        spoiled: The leads that cannot be trusted once it is suspected.
        odds: With which it is suspected, beside a swap of two electrodes.
    """

    name: str
    note: str
    mixing: np.ndarray
    spoiled: tuple[str, ...]
    odds: float = 1.0


def _limb_cables(name: str, said: str, *limbs: tuple[int, int]) -> Miswiring:
    """With the cables RA, LA and LL on these limbs."""
    mixing = np.zeros((len(STANDARD_LEADS),) * 2)
    mixing[:LIMBS, :2] = _FROM_CABLES @ limbs
    mixing[LIMBS:, LIMBS:] = np.eye(len(CHEST_LEADS))
    # The chest leads are measured against Wilson's terminal, the mean of the three cables.
    mixing[LIMBS:, :2] = np.mean((_RIGHT_ARM, _LEFT_ARM, _LEG), axis=0) - np.mean(limbs, axis=0)
    return Miswiring(name, f"{said} {_RECORD_AGAIN}", mixing, LIMB_LEADS)


def _swapped(name: str, which: str, *limbs: tuple[int, int]) -> Miswiring:
    return _limb_cables(name, f"The {which} electrodes look swapped.", *limbs)


def _misplaced(*limbs: tuple[int, int]) -> Miswiring:
    names = {_RIGHT_ARM: "the right arm", _LEFT_ARM: "the left arm", _LEG: "a leg"}
    name = ", ".join(f"{cable} on {names[limb]}" for cable, limb in zip(("RA", "LA", "LL"), limbs, strict=True))
    return replace(_limb_cables(name, f"The limb electrodes look misplaced: {name}.", *limbs), odds=_SELDOM)


def _chest_order(name: str, said: str, order: list[int]) -> Miswiring:
    mixing = np.eye(len(STANDARD_LEADS))[[*range(LIMBS), *(LIMBS + i for i in order)]]
    return Miswiring(name, f"The chest electrodes {said}. {_RECORD_AGAIN}", mixing, CHEST_LEADS)


def _chest_swap(first: int, second: int) -> Miswiring:
    order = list(range(len(CHEST_LEADS)))
    order[first], order[second] = second, first
    name = f"{CHEST_LEADS[first]} and {CHEST_LEADS[second]}"
    return _chest_order(name, f"{name} look swapped", order)


ARMS = _swapped("Arms", "arm", _LEFT_ARM, _RIGHT_ARM, _LEG)
LEFT_ARM_AND_LEG = replace(
    _swapped("Left arm and left leg", "left arm and left leg", _RIGHT_ARM, _LEG, _LEFT_ARM), odds=_SELDOM
)
INVERTED = Miswiring(
    "Every lead inverted",
    "Every lead looks upside down. Check the electrodes, and the polarity with which it was exported.",
    -np.eye(len(STANDARD_LEADS)),
    STANDARD_LEADS,
)
# A recording has at most one fault of each list. In the last six of these, two cables on the legs leave one lead flat.
LIMB_FAULTS = (
    INVERTED,
    ARMS,
    _swapped("Right arm and left leg", "right arm and left leg", _LEG, _LEFT_ARM, _RIGHT_ARM),
    LEFT_ARM_AND_LEG,
    _misplaced(_LEFT_ARM, _LEG, _RIGHT_ARM),
    _misplaced(_LEG, _RIGHT_ARM, _LEFT_ARM),
    _swapped("Right arm and right leg", "right arm and right leg", _LEG, _LEFT_ARM, _LEG),
    _swapped("Left arm and right leg", "left arm and right leg", _RIGHT_ARM, _LEG, _LEG),
    _misplaced(_LEG, _LEG, _LEFT_ARM),
    _misplaced(_LEG, _LEG, _RIGHT_ARM),
    _misplaced(_LEG, _RIGHT_ARM, _LEG),
    _misplaced(_LEFT_ARM, _LEG, _LEG),
)
CHEST_FAULTS = (
    *(_chest_swap(*pair) for pair in combinations(range(len(CHEST_LEADS)), 2)),
    _chest_order("V1 to V6 reversed", "look reversed, from V6 to V1", list(reversed(range(len(CHEST_LEADS))))),
)
