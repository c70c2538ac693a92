"""Faults of a recording's leads that take no model: dead or noisy ones, broken sums, and unnamed ones out of order."""

from itertools import combinations, compress
from statistics import median as middle_of
from typing import NamedTuple

import numpy as np

from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.recording import Recording
from .cables import FROM_I_AND_II, LIMBS, Miswiring, limbs_from
from .conditioning import WORKING_RATE
from .jit import compiled

BROKEN_SUMS = "The limb leads break Einthoven's law (I + III = II). Check their order and gains."
STRANGE_LIMBS = "Some of the first six leads are no limb leads. Name each lead rightly."

# How much of the heart's leftward and downward voltage each limb lead sees, in the standard order.
LIMB_VECTORS = FROM_I_AND_II @ [(1, 0), (0.5, np.sqrt(3) / 2)]

_FEWEST_LEADS = 7  # of the twelve, for a recording to be checked as a twelve-lead ECG
STRIP_SECONDS = 10  # of a standard ECG
_MOST_STRIPS = 5  # that are tried in a long recording
_SLOPE_SECONDS = 0.04  # over which a complex is steep, and wander and 50 Hz hum are not
_FLAT_SHARE = 0.015  # of the median lead's size
_LEAST_KNOWN = 0.2  # of a lead's samples; a cart that stores only what it prints keeps a quarter
BROKEN_SHARE = 0.15  # the part of the limb leads that two directions cannot explain
_STRANGE = 0.07  # the same, for any two directions and with every lead at one size
_STEEP, _NOISE = 2.0, 1.2  # a lead's slope during the complexes over its mean slope; noise alone gives 1


class Electrodes(NamedTuple):
    """What is wrong with a recording's leads.

    Attributes:
        dead: The leads that are flat, and those that a twelve-lead ECG lacks and that cannot be derived.
        noisy: The leads that hold only noise while others show the beats.
        broken: Whether the limb leads fail the sums that tie them.
        scrambled: Whether no gains or signs could mend those sums.
        miswirings: How the electrodes look misplaced, once the model has been asked.
    """

    dead: list[str]
    noisy: list[str]
    broken: bool = False
    scrambled: bool = False
    miswirings: tuple[Miswiring, ...] = ()

    def notes(self) -> list[str]:
        """A sentence or two for each fault."""
        faults = {
            f"{_subject(self.dead)} flat or missing.": self.dead,
            f"{_subject(self.noisy)} only noise.": self.noisy,
            BROKEN_SUMS: self.broken,
            STRANGE_LIMBS: self.scrambled,
        }
        return [note for note, found in faults.items() if found] + [fault.note for fault in self.miswirings]

    @property
    def spoiled(self) -> set[str]:
        """The standard leads that may not be what their names say."""
        by_sums = STANDARD_LEADS if self.scrambled else STANDARD_LEADS[:LIMBS] if self.broken else ()
        return {*by_sums, *(lead for fault in self.miswirings for lead in fault.spoiled)}


def _subject(leads: list[str]) -> str:
    return f"Leads {', '.join(leads)} are" if len(leads) > 1 else f"Lead {''.join(leads)} is"


def has_standard_leads(recording: Recording) -> bool:
    """Whether most of the twelve are there, by name."""
    return len(set(map(canonical_lead, recording.leads)) & set(STANDARD_LEADS)) >= _FEWEST_LEADS


@compiled
def _sizes(signal: np.ndarray) -> np.ndarray:
    """Of `(samples, leads)`, three rows: the share that is known, its mean size, and the SD with zeros for the rest."""
    samples, leads = signal.shape
    sizes = np.zeros((3, leads))
    for lead in range(leads):
        count = total = size = square = 0.0
        for value in signal[:, lead]:
            if np.isfinite(value):
                count += 1
                total += value
                size += abs(value)
                square += float(value) ** 2
        sizes[0, lead], sizes[1, lead] = count / samples, size / count
        sizes[2, lead] = max(square / samples - (total / samples) ** 2, 0.0) ** 0.5
    return sizes


def flat_leads(signal: np.ndarray) -> np.ndarray:
    """Which columns of a filtered `(samples, leads)` are mostly missing, or tiny beside the others."""
    known, _, spreads = _sizes(np.ascontiguousarray(signal, np.float32))
    usual = middle_of([spread for spread in spreads.tolist() if spread] or [0.0])
    return (known < _LEAST_KNOWN) | (spreads <= _FLAT_SHARE * usual)


def _given_limbs(limbs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of `(samples, 6)` are there, and their samples at the times when all of those are known."""
    limbs = limbs.astype(float)
    if (known := np.isfinite(limbs)).all():
        return np.ones(LIMBS, bool), limbs
    given = known.any(axis=0)
    return given, limbs[:, given][known[:, given].all(axis=1)]


def breaks_einthoven(limbs: np.ndarray) -> bool:
    """Whether filtered limb leads, `(samples, 6)` with NaN for an absent one, fail the sums that tie them."""
    given, values = _given_limbs(limbs)
    products = values.T @ values
    explained = np.vdot(limbs_from(tuple(given.tolist()))[given], products)
    return bool(explained < (1 - BROKEN_SHARE**2) * products.trace())


def _off_plane(leads: np.ndarray) -> float:
    """The part of `(samples, leads)`, each at one size, that no two directions explain."""
    sizes = np.linalg.svd(leads / (np.linalg.norm(leads, axis=0) + 1e-30), compute_uv=False)
    return float(np.linalg.norm(sizes[2:]) / (np.linalg.norm(sizes) + 1e-30))


def _strip_starts(recording: Recording) -> list[int]:
    """Of a few strips spread over a recording, the middle one first."""
    count = min(max(1, int(recording.duration // STRIP_SECONDS)), _MOST_STRIPS)
    middles = sorted((np.arange(count) + 0.5) / count, key=lambda share: abs(share - 0.5))
    return [
        max(0, int((share * recording.duration - STRIP_SECONDS / 2) * recording.sampling_rate)) for share in middles
    ]


def _slopes(recording: Recording, start: int) -> np.ndarray:
    """Of the strip that begins at a sample, `(samples, leads)`, at about the working rate. Holes are NaN."""
    rate = recording.sampling_rate
    step = max(1, int(rate / WORKING_RATE))
    strip = np.asarray(recording.signal[start : start + round(STRIP_SECONDS * rate)], np.float32)
    lag = max(1, min(round(_SLOPE_SECONDS * rate), len(strip) - 1))
    slopes = strip[lag::step] - strip[:-lag:step]
    slopes[np.isinf(slopes)] = np.nan
    return slopes


def _as_twelve_leads(slopes: np.ndarray, leads: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """`(samples, 12)` with NaN for each lead that is flat or absent, and which of the twelve were given."""
    names = [canonical_lead(name) for name in leads]
    given = np.array([name in names for name in STANDARD_LEADS])
    if names != list(STANDARD_LEADS):
        own = slopes[:, [names.index(name) for name in compress(STANDARD_LEADS, given)]]
        slopes = np.full((len(own), len(STANDARD_LEADS)), np.nan, np.float32)
        slopes[:, given] = own
    slopes[:, flat_leads(slopes)] = np.nan
    return np.ascontiguousarray(slopes), given


@compiled
def _steepness(slopes: np.ndarray) -> np.ndarray:
    """For each lead, its slope while most others are steep, over its mean slope. NaN if they never are."""
    samples, leads = slopes.shape
    usual, sums, counts = _sizes(slopes)[1], np.zeros(leads), np.zeros(leads)
    for sample in range(samples):
        known = steep = 0
        for lead in range(leads):
            known += np.isfinite(slopes[sample, lead])
            steep += abs(slopes[sample, lead]) > _STEEP * usual[lead]
        for lead in range(leads):
            if steep > known / 2 and np.isfinite(slopes[sample, lead]):
                sums[lead] += abs(slopes[sample, lead])
                counts[lead] += 1
    return sums / counts / usual


def _twelve_lead_faults(slopes: np.ndarray, given: np.ndarray, noisy: np.ndarray) -> Electrodes:
    dead = _sizes(slopes)[0] == 0
    if np.count_nonzero(~dead[:LIMBS]) >= 2:  # any two limb leads give the others
        dead[:LIMBS] &= given[:LIMBS]
    broken = breaks_einthoven(slopes[:, :LIMBS])
    scrambled = broken and _off_plane(_given_limbs(slopes[:, :LIMBS])[1]) > _STRANGE
    if not broken and noisy[:LIMBS].sum() == 1:  # it is a sum of clean leads, and only lies across the heart's axis
        noisy[:LIMBS] = False
    return Electrodes(list(compress(STANDARD_LEADS, dead)), list(compress(STANDARD_LEADS, noisy)), broken, scrambled)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def electrode_faults(recording: Recording, start: int | None = None) -> Electrodes:
    """From the ten seconds that begin at the sample `start`, or else from ten near the middle that have beats.

    Any recording is checked for dead leads. The other checks need most of the twelve.
    """
    if len(recording.signal) < 2:
        return Electrodes([], [])
    strips = (_slopes(recording, first) for first in (_strip_starts(recording) if start is None else [start]))
    if not has_standard_leads(recording):
        dead = np.ones(len(recording.leads), bool)
        for strip in strips:
            dead &= flat_leads(strip)
            if not dead.any():
                break
        return Electrodes(list(compress(recording.leads, dead)), [])
    beatless = []
    for strip in strips:
        slopes, given = _as_twelve_leads(strip, recording.leads)
        steepness = _steepness(slopes)
        if np.count_nonzero(steepness > _STEEP) > np.count_nonzero(np.isfinite(steepness)) / 2:
            return _twelve_lead_faults(slopes, given, steepness < _NOISE)
        beatless.append(slopes)
    return _twelve_lead_faults(beatless[0], given, np.zeros_like(given))


# The order of twelve columns, from the sums that tie the limb leads together.

_AVR = STANDARD_LEADS.index("aVR")


def _limb_columns(products: np.ndarray, first: int, second: int) -> tuple[float, list[int], bool]:
    """If these two are I and II: the misfit, the limb leads' columns, and whether aVR is upside down (Cabrera's)."""
    pair = [first, second]
    powers = np.einsum("ij,jk,ik->i", FROM_I_AND_II, products[np.ix_(pair, pair)], FROM_I_AND_II)
    shared = FROM_I_AND_II @ products[pair]  # (limb leads, columns)
    signs = np.ones_like(shared)
    signs[_AVR] = np.sign(shared[_AVR])
    misfits = powers[:, None] - 2 * signs * shared + np.diag(products)
    columns = misfits.argmin(axis=1)
    misfit = np.sqrt(max(0, misfits.min(axis=1).sum()) / (powers.sum() + 1e-300)) if len(set(columns)) == LIMBS else 1
    return float(misfit), columns.tolist(), bool(signs[_AVR, columns[_AVR]] < 0)


def true_order(recording: Recording) -> tuple[list[int], bool] | None:
    """For twelve unnamed columns out of the standard order: each lead's column, and whether aVR is upside down.

    Lead I is taken to come before II, and the chest leads to run from V1 to V6, as in every order that carts write.
    """
    if recording.named or tuple(recording.leads) != STANDARD_LEADS:
        return None
    slopes = _slopes(recording, _strip_starts(recording)[0]).astype(float)
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    products = slopes.T @ slopes
    if len(slopes) < WORKING_RATE / 2 or not np.diag(products)[:2].all() or not breaks_einthoven(slopes[:, :LIMBS]):
        return None
    misfit, limbs, inverted = min(_limb_columns(products, *pair) for pair in combinations(range(len(products)), 2))
    if misfit > _STRANGE or (limbs == list(range(LIMBS)) and not inverted):
        return None
    if _off_plane(slopes[:, :LIMBS]) < _off_plane(slopes[:, limbs]) / 2:
        return None  # a limb lead has a wrong gain, and a chest lead fits in its place by chance
    return [*limbs, *(column for column in range(len(STANDARD_LEADS)) if column not in limbs)], inverted
