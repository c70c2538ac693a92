"""Units of voltage and time, and whether a recording's values can be taken for mV."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..errors import EcgError
from .recording import BeatTimes, LazySignal, Recording, Source

_MILLIVOLTS = {"v": 1e3, "volt": 1e3, "mv": 1.0, "millivolt": 1.0, "nv": 1e-6, "nanovolt": 1e-6}
_MILLIVOLTS |= dict.fromkeys(["uv", "µv", "μv", "mcv", "microvolt", "mikrovolt", "uvolt", "µvolt", "мкв"], 1e-3)
_MILLIVOLTS |= dict.fromkeys(["mvolt", "milivolt", "мв"], 1.0)

SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0}
SECONDS |= dict.fromkeys(["ms", "msec", "millis", "millisec", "millisecond", "milliseconds"], 1e-3)
SECONDS |= dict.fromkeys(["us", "µs", "μs", "usec", "micros", "microsec", "microsecond", "microseconds"], 1e-6)
SECONDS |= dict.fromkeys(["ns", "nanos", "nanosecond", "nanoseconds"], 1e-9)

NO_SIZE = "none"
UNITS = ("mV", "uV", "V", NO_SIZE)  # what `unit=` and `--unit` offer

_WHOLE_SAMPLES = 200_000  # a longer recording is judged from this many, in pieces spread over it
_PIECES = 40
_SWING_SECONDS = 2
_NO_VOLTAGE = "the values have no unit of voltage"
_MOST_MILLIVOLTS = 25.0  # from peak to peak; a heart gives less, and any ADC or µV scale more
_VOLTS = (2e-5, 0.012)
_ROUND_GAINS = (2000, 1024)  # counts a mV; their divisors cover the usual gains


@lru_cache(maxsize=256)
def millivolts(unit: str | None) -> float | None:
    """How many mV one `unit` is; None if it is not a voltage.

    >>> millivolts("µV"), millivolts("Volts"), millivolts("mmHg")
    (0.001, 1000.0, None)
    """
    text = (unit or "").strip().lower().removesuffix("s")
    # Only one prefix is not ASCII, so any such garble, from any code page, is µ.
    return _MILLIVOLTS.get(text, 1e-3 if re.fullmatch(r"([^\0-\x7f]{1,2}|\?)v", text) else None)


def _live_leads(signal: np.ndarray) -> np.ndarray:
    """`(leads, samples)` of those that are not flat, with gaps closed up; of a long signal, some pieces only."""
    if len(signal) > _WHOLE_SAMPLES:
        size = max(1000, _WHOLE_SAMPLES // _PIECES // signal.shape[1])
        starts = np.linspace(0, len(signal) - size, _PIECES).astype(int)
        signal = np.concatenate([signal[start : start + size] for start in starts])
    leads = np.array(signal[:].T, float, order="C")
    finite = np.isfinite(leads)
    if not finite.all():
        leads[~finite] = np.nan
        leads = leads[:, finite.any(axis=0)]
    return leads[np.fmin.reduce(leads, axis=1, initial=np.inf) < np.fmax.reduce(leads, axis=1, initial=-np.inf)]


def _swings(leads: np.ndarray, rate: float) -> np.ndarray:
    """Each lead's usual size from peak to peak, which neither a few artefacts nor flat stretches change."""
    size = min(leads.shape[1], round(_SWING_SECONDS * rate))
    windows = leads[:, : leads.shape[1] // size * size].reshape(len(leads), -1, size)
    swings = np.fmax.reduce(windows, axis=2) - np.fmin.reduce(windows, axis=2)
    ordered = np.sort(np.where(swings > 0, swings, 0), axis=1)
    moving = (swings > 0).sum(axis=1)
    return ordered[np.arange(len(leads)), -1 - moving // 2]


def _has_spikes(lead: np.ndarray) -> bool:
    """Whether a tiny signal is a scaled ECG, not the last bits or the drift of a dead lead."""
    lead = lead[np.isfinite(lead)]
    slopes = np.abs(np.diff(lead))
    return len(np.unique(lead)) > 30 and np.quantile(slopes, 0.995) > 6 * np.median(slopes)


def _totals(leads: np.ndarray) -> np.ndarray:
    """`(3, leads)`: the count, sum and sum of squares of each one's known values."""
    known = np.isfinite(leads)
    values = leads if known.all() else np.where(known, leads, 0)
    return np.array([known.sum(axis=1), values.sum(axis=1), np.einsum("ij,ij->i", values, values)])


def _are_standard(totals: np.ndarray, slack: float) -> bool:
    """Lead by lead, or all together. Many leads give it away even after a crop or a filter."""
    each = 0.2 if totals.shape[1] >= 6 else slack
    for (count, total, squares), allowed in ((totals, each), (totals.sum(axis=1), slack)):
        mean = total / count
        if np.abs(mean).max() < allowed and np.abs(np.sqrt(np.abs(squares / count - mean**2)) - 1).max() < allowed:
            return True
    return False


def _is_standardised(leads: np.ndarray, signal: np.ndarray | LazySignal) -> bool:
    """Real Holters often come near to it, so where the pieces in `leads` do, all of a long `signal` decides."""
    totals = _totals(leads)
    if len(signal) > _WHOLE_SAMPLES and _are_standard(totals, 0.08):
        blocks = (signal[start : start + _WHOLE_SAMPLES] for start in range(0, len(signal), _WHOLE_SAMPLES))
        totals = np.sum([_totals(block.T.astype(float)) for block in blocks], axis=0)
        totals = totals[:, totals[2] > 0]
    return _are_standard(totals, 0.002)


def _is_stretched(low: np.ndarray, high: np.ndarray, lead: np.ndarray) -> bool:
    """Whether these extremes show scaling to a range of 1 or 2, or to a peak of 1. `lead` shows the gain."""

    def equal(values: np.ndarray, target: float) -> bool:
        return bool(np.abs(values - target).max() < (1e-5 if low.size < 3 else 5e-3))

    if equal(low, 0) and equal(high, 1):
        return True
    if not (equal(high - low, 1) or equal(high - low, 2) or equal(np.maximum(high, -low), 1)):
        return False
    # One real lead hits a round figure by chance now and then, but only if its gain is round too.
    counts = (np.diff(lead[np.isfinite(lead)][:1000]) * gain for gain in _ROUND_GAINS)
    return low.size >= 3 or all(np.abs(steps - np.rint(steps)).max() > 0.01 for steps in counts)


def _fills_zero_to_one(signal: np.ndarray) -> bool:
    """Pieces of a long signal miss its extremes, so these are looked for in all of it, if it is in memory."""
    return isinstance(signal, np.ndarray) and abs(np.nanmin(signal)) < 1e-5 and abs(np.nanmax(signal) - 1) < 1e-5


def unit_problem(recording: Recording) -> str | None:
    """Why the values cannot be taken for mV, as a clause; None if they can. Quick at any length."""
    leads = _live_leads(recording.signal)
    whole = len(recording.signal) <= _WHOLE_SAMPLES
    if len(leads):
        swings = _swings(leads, recording.sampling_rate)
        if (usual := float(np.median(swings))) > _MOST_MILLIVOLTS:
            return f"the values swing by {usual:,.0f}, so they look like ADC counts or µV"
        if _VOLTS[0] < swings.max() < _VOLTS[1] and _has_spikes(leads[swings.argmax()]):
            return f"the values swing by only {swings.max():.2g}, so they look like volts"
        if _is_standardised(leads, recording.signal):
            return "the leads look z-scored, with a mean of 0 and a standard deviation of 1"
        low = np.fmin.reduce(leads, axis=1)
        high = np.fmax.reduce(leads, axis=1)
        stretched = _is_stretched(low, high, leads[0]) or _is_stretched(low.min(), high.max(), leads[0])
        if stretched or (not whole and low.min() >= 0 and high.max() <= 1 and _fills_zero_to_one(recording.signal)):
            return "the leads look scaled to a fixed range, as by min-max scaling"
    return None if recording.unit else _NO_VOLTAGE


def unit_doubt(source: Source) -> str | None:
    """Why a model that learned from mV must not score a recording, and what to do; None if it may.

    It may where the values are mV, where `unit="none"` said to go on without size, and on beat times.
    """
    if isinstance(source, BeatTimes) or (source.unit is None and source.unit_stated):
        return None
    if (problem := unit_problem(source)) is None:
        return None
    possible = "mV, uV or V" if problem == _NO_VOLTAGE else "uV or V"  # saying mV does not make such values mV
    return (
        f"The unit is in doubt: {problem}. Say what the values are with --unit (unit=): {possible}, or else none, "
        "to go on without their size."
    )


def check_unit(unit: object) -> None:
    """Refuse what is not a valid `unit=`."""
    if unit is not None and not (isinstance(unit, str) and (unit == NO_SIZE or millivolts(unit))):
        raise EcgError(f"Unknown unit {unit!r}. Choose from: {', '.join(UNITS)}.")


def with_unit(recording: Recording, unit: str | None) -> Recording:
    """Apply a caller's `unit=`. A voltage that the source itself states stands, unless the values belie it."""
    check_unit(unit)
    if unit is None:
        return recording
    if (gain := millivolts(unit)) is None:
        return replace(recording, unit=None, unit_stated=True)
    if recording.unit and recording.unit_stated and not unit_problem(recording):
        return recording
    signal = recording.signal
    if gain != 1:
        signal = replace(signal, gain=signal.gain * gain) if isinstance(signal, LazySignal) else signal * gain
    return replace(recording, signal=signal, unit="mV", unit_stated=True)
