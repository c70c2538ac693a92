"""Telling flutter from AF in a strip by the atria's own waves: those of flutter keep one frequency."""

from dataclasses import replace

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from ..io.leads import canonical_lead
from ..io.recording import Recording
from .median_beat import MEASURING_RATE, MedianBeat, diagnostic_band, median_beat, samples

_LEADS = ("II", "III", "aVF", "V1")
_STRIP_SECONDS = (8, 15)
_COMPLEX, _T_END = 0.08, 0.46  # seconds from a peak
_ATRIAL_HZ, _LINE_HZ = (3, 10), 0.55
_FFT_SIZE = 8192
_PERIODIC = 0.36  # of the atrial power in one line. Coarse AF reaches it too: 4% of PTB-XL's AF strips


def _atrial_signal(signal: np.ndarray, peaks: np.ndarray, beat: MedianBeat) -> np.ndarray:
    """`(samples, leads)` less the median beat, and with a line across each complex."""
    rest, median, reach = signal.copy(), np.nan_to_num(beat.signal), samples(_COMPLEX)
    outside = np.ones(len(signal), bool)
    for peak, latest in zip(peaks, [*(peaks[1:] - reach), len(signal)], strict=True):
        start, stop = max(0, peak - reach), min(peak + samples(_T_END), latest)
        outside[start : peak + reach] = False
        if stop > start:
            wave = median[beat.peak + start - peak : beat.peak + stop - peak]
            rest[start:stop] -= wave - np.linspace(wave[0], wave[-1], len(wave))
    steps = np.arange(len(signal))
    return np.stack([np.interp(steps, steps[outside], x[outside]) for x in rest.T], axis=1)


def has_flutter_waves(recording: Recording, peaks: np.ndarray) -> bool:
    """False if it cannot be told: that takes about ten seconds of II, III, aVF and V1, with no gap."""
    names = [canonical_lead(name) for name in recording.leads]
    if not _STRIP_SECONDS[0] <= recording.duration <= _STRIP_SECONDS[1] or not set(_LEADS) <= set(names):
        return False
    chosen = np.asarray(recording.signal)[:, [names.index(name) for name in _LEADS]]
    signal = diagnostic_band(replace(recording, signal=chosen, leads=list(_LEADS)))
    peaks = np.rint(peaks * MEASURING_RATE / recording.sampling_rate).astype(np.int64)
    if np.isnan(signal).any() or (beat := median_beat(signal, peaks)) is None:
        return False
    hertz = rfftfreq(_FFT_SIZE, 1 / MEASURING_RATE)
    power = np.abs(rfft(_atrial_signal(signal, peaks, beat), _FFT_SIZE, axis=0)) ** 2
    power = power[(hertz > _ATRIAL_HZ[0]) & (hertz < _ATRIAL_HZ[1])]
    shares = (power / (power.sum(axis=0) + 1e-30)).mean(axis=1)
    width = round(_LINE_HZ / hertz[1])
    return bool(width * uniform_filter1d(shares, width, mode="constant").max() > _PERIODIC)
