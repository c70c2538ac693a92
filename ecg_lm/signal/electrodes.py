"""Faults in how an ECG was hooked up or exported: dead or noisy leads, broken sums, swapped arms, a wrong order."""

from functools import cache
from itertools import combinations, compress
from statistics import median as middle_of
from typing import NamedTuple

import numpy as np

from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.recording import Recording
from .conditioning import WORKING_RATE, resample_span, without_baseline, working_length
from .median_beat import nan_median
from .peaks import detect_r_peaks

SWAPPED_ARMS = "The arm electrodes look swapped: lead I is upside down. Check them, and record again."
BROKEN_SUMS = "The limb leads break Einthoven's law (I + III = II). Check their order and gains."
STRANGE_LIMBS = "Some of the first six leads are no limb leads. Name each lead rightly."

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

_FEWEST_LEADS = 7  # of the twelve, for a recording to be checked as a twelve-lead ECG
_MOST_STRIPS = 5  # that are tried in a long recording
_DETECTING_LEADS = 3
_FEWEST_BEATS = 3
_ALIKE, _STEADY_SHARE = 0.85, 0.3  # the correlation of two beats of one kind, and the share of the commonest kind
_CLEAR_COMPLEX = 0.8  # the median complex over the way that beats differ from it; noise alone gives about 0.4
# Nearly nine in ten of PTB-XL's and Chapman's records pass both. Of 485 that look swapped none did, and of 336 with a
# lead that looks like noise, one.
_STEEP = 2.0  # a lead's slope during the complexes over its mean slope; noise alone gives 1
_LIKE_V6 = 0.4  # the correlation of lead I with it

# In samples at the working rate.
_STRIP = round(10 * WORKING_RATE)
_SLOPE = round(0.04 * WORKING_RATE)
_BEAT = np.arange(round(-0.24 * WORKING_RATE), round(0.4 * WORKING_RATE))  # around its peak
_P_WAVE, _T_WAVE = _BEAT < -0.08 * WORKING_RATE, _BEAT > 0.08 * WORKING_RATE
_COMPLEX = ~_P_WAVE & ~_T_WAVE


class Electrodes(NamedTuple):
    """What is wrong with a recording's leads.

    Attributes:
        dead: The leads that are flat, and those that a twelve-lead ECG lacks and that cannot be derived.
        noisy: The leads that hold only noise while others show the beats.
        swapped: Whether the arm electrodes look swapped.
        broken: Whether the limb leads fail the sums that tie them.
        scrambled: Whether no gains or signs could mend those sums.
    """

    dead: list[str]
    noisy: list[str]
    swapped: bool = False
    broken: bool = False
    scrambled: bool = False

    def notes(self) -> list[str]:
        """A sentence or two for each fault."""
        faults = {
            f"{_subject(self.dead)} flat or missing.": self.dead,
            f"{_subject(self.noisy)} only noise.": self.noisy,
            SWAPPED_ARMS: self.swapped,
            BROKEN_SUMS: self.broken,
            STRANGE_LIMBS: self.scrambled,
        }
        return [note for note, found in faults.items() if found]


def _subject(leads: list[str]) -> str:
    return f"Leads {', '.join(leads)} are" if len(leads) > 1 else f"Lead {''.join(leads)} is"


def has_standard_leads(recording: Recording) -> bool:
    """Whether most of the twelve are there, by name."""
    return len(set(map(canonical_lead, recording.leads)) & set(STANDARD_LEADS)) >= _FEWEST_LEADS


def flat_leads(signal: np.ndarray) -> np.ndarray:
    """Which columns of a filtered `(samples, leads)` are mostly missing, or tiny beside the others."""
    known = np.isfinite(signal)
    values = signal if known.all() else np.where(known, signal, 0)
    means = np.einsum("ij->j", values) / len(values)
    sizes = np.sqrt(np.maximum(np.einsum("ij,ij->j", values, values) / len(values) - means**2, 0))
    usual = middle_of(sizes[sizes > 0].tolist()) if sizes.any() else 0.0
    return (np.count_nonzero(known, axis=0) < _LEAST_KNOWN * len(known)) | (sizes <= _FLAT_SHARE * usual)


def _given_limbs(limbs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of `(samples, 6)` are there, and their samples at the times when all of those are known."""
    known = np.isfinite(limbs)
    given = known.any(axis=0)
    return given, limbs if known.all() else limbs[:, given][known[:, given].all(axis=1)]


@cache
def _projection(given: tuple[bool, ...]) -> np.ndarray:
    """From some limb leads to the part of them that two directions explain."""
    vectors = LIMB_VECTORS[list(given)]
    return vectors @ np.linalg.pinv(vectors)


def breaks_einthoven(limbs: np.ndarray) -> bool:
    """Whether filtered limb leads, `(samples, 6)` with NaN for an absent one, fail the sums that tie them."""
    given, values = _given_limbs(limbs)
    if given.sum() < 3 or not values.size:
        return False
    explained = _projection(tuple(given.tolist())) @ values.T
    return bool(np.linalg.norm(values.T - explained) > _BROKEN_SUMS * np.linalg.norm(values))


def _off_plane(leads: np.ndarray) -> float:
    """The part of `(samples, leads)`, each at one size, that no two directions explain."""
    sizes = np.linalg.svd(leads / (np.linalg.norm(leads, axis=0) + 1e-30), compute_uv=False)
    return float(np.linalg.norm(sizes[2:]) / (np.linalg.norm(sizes) + 1e-30))


def has_strange_limbs(limbs: np.ndarray) -> bool:
    """Whether no gains or signs could mend those sums, since a column holds something other than a limb lead."""
    given, values = _given_limbs(limbs)
    return bool(given.sum() >= 3 and values.size and _off_plane(values.astype(float)) > _STRANGE)


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    """0 where either is unknown, so that it counts for neither side."""
    cosine = float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-20))
    return cosine if np.isfinite(cosine) else 0.0


def arms_look_swapped(p: np.ndarray, qrs: np.ndarray, t: np.ndarray) -> bool:
    """From a median beat's waves, each `(samples, 12)` above its baseline.

    Swapping the arms turns lead I over and leaves the chest alone. So its P and QRS point down, and it stops
    resembling V6, which looks from the same side.
    """

    def upright(wave: np.ndarray) -> float:
        return _cosine(wave[:, _LEAD_I], np.ones(len(wave)))

    level_p = p - np.linspace(p[:3].mean(axis=0), p[-3:].mean(axis=0), len(p))  # less the slope that it rides on
    for chest in _LEFT_CHEST:
        if np.isfinite(qrs[:, chest]).all():
            likeness = sum(_cosine(wave[:, _LEAD_I], wave[:, chest]) for wave in (level_p, qrs, t))
            return upright(p) + upright(qrs) + likeness < _SWAPPED
    return upright(p) + 2 * upright(qrs) < _SWAPPED_WITHOUT_CHEST


def _strip_starts(length: int) -> list[int]:
    """Of a few strips spread over a recording, the middle one first."""
    count = min(max(1, length // _STRIP), _MOST_STRIPS)
    middles = sorted((np.arange(count) + 0.5) / count, key=lambda share: abs(share - 0.5))
    return [max(0, int(share * length) - _STRIP // 2) for share in middles]


def _strip(recording: Recording, start: int, length: int) -> np.ndarray:
    """Ten seconds at the working rate, `(samples, leads)`, without their baseline. Holes are NaN."""
    signal, _, holes = resample_span(recording.signal, recording.sampling_rate, start, min(start + _STRIP, length))
    signal = without_baseline(signal, np.arange(len(signal)))
    signal[holes] = np.nan
    return signal.T


def _as_twelve_leads(strip: np.ndarray, leads: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """`(samples, 12)` with NaN for each lead that is flat or absent, and which of the twelve were given."""
    names = [canonical_lead(name) for name in leads]
    given = np.array([name in names for name in STANDARD_LEADS])
    signal = np.full((len(STANDARD_LEADS), len(strip)), np.nan, np.float32).T
    signal[:, given] = strip[:, [names.index(name) for name in compress(STANDARD_LEADS, given)]]
    signal[:, flat_leads(signal)] = np.nan
    return signal, given


def _needs_a_closer_look(signal: np.ndarray) -> bool:
    """Unless each of twelve leads is steep when the chest leads are, and lead I stands upright and resembles V6."""
    if len(signal) <= len(_BEAT):
        return True
    leads, v6 = signal.T, _LEFT_CHEST[0]
    slopes = leads[:, _SLOPE:] - leads[:, :-_SLOPE]
    steepness = np.abs(slopes)
    steepness /= steepness.mean(axis=1, keepdims=True)
    complexes = steepness[LIMBS:].mean(axis=0) > _STEEP
    clear = complexes.any() and steepness[:, complexes].mean(axis=1).min() > _STEEP
    like_v6 = min(_cosine(each[_LEAD_I], each[v6]) for each in (leads, slopes)) > _LIKE_V6
    return not (clear and like_v6 and np.square(leads[_LEAD_I]) @ leads[_LEAD_I] > 0)


def _like_beats(signal: np.ndarray) -> np.ndarray | None:
    """The beats of the commonest kind, `(beats, samples, leads)`; None if too few are alike."""
    known = np.isfinite(signal).mean(axis=0)
    whole = np.flatnonzero(known > 0.9)
    # A printout's leads take turns, so all of them are needed.
    detecting = whole[:: len(whole) // _DETECTING_LEADS] if len(whole) >= _DETECTING_LEADS else slice(None)
    peaks = detect_r_peaks(signal[:, detecting], WORKING_RATE) if len(signal) > len(_BEAT) else np.empty(0, int)
    peaks = peaks[(peaks + _BEAT[0] >= 0) & (peaks + _BEAT[-1] < len(signal))]
    if len(peaks) < _FEWEST_BEATS:
        return None
    beats = signal[peaks[:, None] + _BEAT]
    beats -= beats[:, _COMPLEX][:, :1]
    shapes = np.nan_to_num(beats[:, _COMPLEX] - beats[:, _COMPLEX].mean(axis=1, keepdims=True))
    shapes = shapes[:, :, known >= 0.9 * known.max()].reshape(len(beats), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-20
    alike = shapes @ shapes.T > _ALIKE
    # Of two common kinds, as in bigeminy, the one that is not early fills more time.
    waits = np.diff(peaks, prepend=2 * peaks[0] - peaks[1])
    kind = alike[(alike @ waits).argmax()]
    return beats[kind] if kind.sum() >= max(2, _STEADY_SHARE * len(peaks)) else None


def _twelve_lead_faults(signal: np.ndarray, given: np.ndarray, beats: np.ndarray | None) -> Electrodes:
    flat = np.isnan(signal).all(axis=0)
    dead = flat.copy()
    if np.count_nonzero(~flat[:LIMBS]) >= 2:  # any two limb leads give the others
        dead[:LIMBS] &= given[:LIMBS]
    broken = breaks_einthoven(signal[:, :LIMBS])
    scrambled = broken and has_strange_limbs(signal[:, :LIMBS])
    noisy, swapped = np.zeros_like(dead), False
    if beats is not None:
        median = nan_median(beats)
        scatter = nan_median((beats - median)[:, _COMPLEX].std(axis=1))
        noisy = median[_COMPLEX].std(axis=0) < _CLEAR_COMPLEX * scatter
        median[:, noisy] = np.nan
        limbs = np.flatnonzero(np.isfinite(median[:, :LIMBS]).all(axis=0))[:2]
        if not given[_LEAD_I] and len(limbs) == 2:
            median[:, _LEAD_I] = median[:, limbs] @ np.linalg.inv(LIMB_VECTORS[limbs]).T @ LIMB_VECTORS[_LEAD_I]
        swapped = arms_look_swapped(median[_P_WAVE], median[_COMPLEX], median[_T_WAVE])
    dead_leads, noisy_leads = (list(compress(STANDARD_LEADS, leads)) for leads in (dead, noisy))
    return Electrodes(dead_leads, noisy_leads, swapped, broken, scrambled)


def electrode_faults(recording: Recording, start: int | None = None) -> Electrodes:
    """From the ten seconds that begin at the sample `start`, or else from ten near the middle that have beats.

    Any recording is checked for dead leads. The other checks need most of the twelve.
    """
    length = working_length(len(recording.signal), recording.sampling_rate, WORKING_RATE)
    starts = _strip_starts(length) if start is None else [int(start * WORKING_RATE / recording.sampling_rate)]
    strips = (_strip(recording, first, length) for first in starts)
    if not has_standard_leads(recording):
        dead = np.ones(len(recording.leads), bool)
        for strip in strips:
            dead &= flat_leads(strip)
            if not dead.any():
                break
        return Electrodes(list(compress(recording.leads, dead)), [])
    beatless = []
    for strip in strips:
        signal, given = _as_twelve_leads(strip, recording.leads)
        if not _needs_a_closer_look(signal):
            return _twelve_lead_faults(signal, given, None)
        beats = _like_beats(signal)
        if beats is not None:
            return _twelve_lead_faults(signal, given, beats)
        beatless.append(signal)
    return _twelve_lead_faults(beatless[0], given, None)


# The order of twelve columns, from the sums that tie the limb leads together.

_ORDER_SECONDS, _STEP_SECONDS = 10, 0.02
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
    start = max(0, round((len(recording.signal) - _ORDER_SECONDS * rate) / 2))
    piece = np.asarray(recording.signal[start : start + round(_ORDER_SECONDS * rate)])[
        :: max(1, round(_STEP_SECONDS * rate))
    ]
    known = np.isfinite(piece)
    slopes = np.diff((piece if known.all() else piece[known.all(axis=1)]).astype(float), axis=0)
    products = slopes.T @ slopes
    if len(slopes) < 1 / _STEP_SECONDS or not np.diag(products)[:2].all():
        return None
    sums = slopes[:, :2] @ _FROM_I_AND_II.T
    if np.linalg.norm(slopes[:, :LIMBS] - sums) < _MISFIT * np.linalg.norm(sums):
        return None
    misfit, limbs, inverted = min(_limb_columns(products, *pair) for pair in combinations(range(len(products)), 2))
    if misfit > _FIT or (limbs == list(range(LIMBS)) and not inverted):
        return None
    if _off_plane(slopes[:, :LIMBS]) < _off_plane(slopes[:, limbs]) / 2:
        return None  # a limb lead has a wrong gain, and a chest lead fits in its place by chance
    return [*limbs, *(column for column in range(len(STANDARD_LEADS)) if column not in limbs)], inverted
