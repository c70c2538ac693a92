"""Units of voltage and time, and whether a recording's values can be taken for mV."""

import re

import numpy as np

from .recording import Recording

_MILLIVOLTS = {"v": 1e3, "volt": 1e3, "mv": 1.0, "millivolt": 1.0, "nv": 1e-6, "nanovolt": 1e-6}
_MILLIVOLTS |= dict.fromkeys(["uv", "µv", "μv", "mcv", "microvolt", "mikrovolt", "uvolt", "µvolt", "мкв"], 1e-3)
_MILLIVOLTS |= dict.fromkeys(["mvolt", "milivolt", "мв"], 1.0)

SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0}
SECONDS |= dict.fromkeys(["ms", "msec", "millis", "millisec", "millisecond", "milliseconds"], 1e-3)
SECONDS |= dict.fromkeys(["us", "µs", "μs", "usec", "micros", "microsec", "microsecond", "microseconds"], 1e-6)
SECONDS |= dict.fromkeys(["ns", "nanos", "nanosecond", "nanoseconds"], 1e-9)

_WHOLE_SAMPLES = 200_000  # a longer recording is judged from this many, in pieces spread over it
_PIECES = 40
_SWING_SECONDS = 2
_MOST_MILLIVOLTS = 25.0  # from peak to peak; a heart gives less, and any ADC or µV scale more
_VOLTS = (2e-5, 0.012)
_ROUND_GAINS = (2000, 1024)  # counts a mV; their divisors cover the usual gains


def millivolts(unit: str | None) -> float | None:
    """How many mV one `unit` is; None if it is not a voltage.

    >>> millivolts("µV"), millivolts("Volts"), millivolts("mmHg")
    (0.001, 1000.0, None)
    """
    text = (unit or "").strip().lower().removesuffix("s")
    # Only one prefix is not ASCII, so any such garble, from any code page, is µ.
    return _MILLIVOLTS.get(text, 1e-3 if re.fullmatch(r"([^\0-\x7f]{1,2}|\?)v", text) else None)


def _live_leads(signal: np.ndarray) -> list[np.ndarray]:
    """The finite values of each lead that is not flat; of a long signal, some pieces only."""
    if len(signal) > _WHOLE_SAMPLES:
        size = max(1000, _WHOLE_SAMPLES // _PIECES // signal.shape[1])
        starts = np.linspace(0, len(signal) - size, _PIECES).astype(int)
        signal = np.concatenate([signal[start : start + size] for start in starts])
    leads = (lead[np.isfinite(lead)] for lead in np.asarray(signal[:], float).T)
    return [lead for lead in leads if len(lead) and lead.min() < lead.max()]


def _swing(lead: np.ndarray, rate: float) -> float:
    """The usual size from peak to peak, which a few artefacts do not change."""
    size = min(len(lead), round(_SWING_SECONDS * rate))
    swings = np.ptp(lead[: len(lead) // size * size].reshape(-1, size), axis=1)
    return float(np.median(swings[swings > 0])) if swings.any() else 0.0


def _has_spikes(lead: np.ndarray) -> bool:
    """Whether a tiny signal is a scaled ECG, not the last bits or the drift of a dead lead."""
    slopes = np.abs(np.diff(lead))
    return len(np.unique(lead)) > 30 and np.quantile(slopes, 0.995) > 6 * np.median(slopes)


def _is_standardised(leads: list[np.ndarray], whole: bool) -> bool:
    """Lead by lead, or all together. Many leads give it away even after a crop or a filter."""
    slack = 0.002 if whole else 0.08
    for group, allowed in ((leads, 0.2 if len(leads) >= 6 else slack), ([np.concatenate(leads)], slack)):
        if all(abs(lead.std() - 1) < allowed and abs(lead.mean()) < allowed for lead in group):
            return True
    return False


def _is_stretched(leads: list[np.ndarray]) -> bool:
    """Whether each lead was scaled to a range of 1 or 2, or to a peak of 1."""
    low, high = np.array([(lead.min(), lead.max()) for lead in leads]).T

    def equal(values: np.ndarray, target: float) -> bool:
        return bool(np.abs(values - target).max() < (1e-5 if len(leads) < 3 else 5e-3))

    if equal(low, 0) and equal(high, 1):
        return True
    if not (equal(high - low, 1) or equal(high - low, 2) or equal(np.maximum(high, -low), 1)):
        return False
    # One real lead hits a round figure by chance now and then, but only if its gain is round too.
    counts = (np.diff(leads[0][:1000]) * gain for gain in _ROUND_GAINS)
    return len(leads) >= 3 or all(np.abs(steps - np.rint(steps)).max() > 0.01 for steps in counts)


def _fills_zero_to_one(signal: np.ndarray, leads: list[np.ndarray]) -> bool:
    """Pieces of a long signal miss its extremes, so these are looked for if the pieces lie between 0 and 1."""
    if not isinstance(signal, np.ndarray) or not all(lead.min() >= 0 and lead.max() <= 1 for lead in leads):
        return False
    return bool(abs(np.nanmin(signal)) < 1e-5 and abs(np.nanmax(signal) - 1) < 1e-5)


def unit_problem(recording: Recording) -> str | None:
    """Why the values cannot be taken for mV, as a clause for a warning; None if they can. Quick at any length."""
    leads = _live_leads(recording.signal)
    whole = len(recording.signal) <= _WHOLE_SAMPLES
    if leads:
        swings = [_swing(lead, recording.sampling_rate) for lead in leads]
        if (usual := float(np.median(swings))) > _MOST_MILLIVOLTS:
            return f"the values swing by {usual:,.0f}, so they look like ADC counts or µV"
        if _VOLTS[0] < max(swings) < _VOLTS[1] and _has_spikes(leads[int(np.argmax(swings))]):
            return f"the values swing by only {max(swings):.2g}, so they look like volts"
        if _is_standardised(leads, whole):
            return "the leads look z-scored, with a mean of 0 and a standard deviation of 1"
        stretched = _is_stretched(leads) or _is_stretched([np.concatenate(leads)])
        if stretched or (not whole and _fills_zero_to_one(recording.signal, leads)):
            return "the leads look scaled to a fixed range, as by min-max scaling"
    return None if recording.unit else "the values have no unit of voltage"
