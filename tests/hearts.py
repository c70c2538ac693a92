"""Made-up twelve-lead ECGs with known intervals, axes and heights."""

import numpy as np

from ecg_lm import Recording
from ecg_lm.io.leads import STANDARD_LEADS

# For V1 to V6, in mV.
CHEST = {
    "p": (0.05, 0.06, 0.07, 0.07, 0.07, 0.07),
    "r": (0.3, 0.6, 0.9, 1.4, 1.5, 1.1),
    "s": (-1.0, -1.3, -0.8, -0.5, -0.3, -0.15),
    "t": (0.1, 0.5, 0.5, 0.4, 0.35, 0.25),
}


def _heights(wave, size, degrees):
    i, ii = size * np.cos(np.radians([degrees, degrees - 60]))
    return np.array([i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2, *CHEST[wave]])


def heart(seconds=10, rate=500, pr=0.16, qrs=0.09, qt=0.39, axis=45, st=0.0, steps=(0.85,), wide_every=0, seed=0):
    """A recording and its peaks. With `pr=None` there is no P wave. `steps` are the RR intervals, repeated."""
    times = np.arange(round(seconds * rate)) / rate
    onsets = 0.5 + np.cumsum([0, *steps * round(3 * seconds)])
    onsets = onsets[onsets < seconds - 0.2]
    signal = np.random.default_rng(seed).normal(0, 0.004, (len(times), 12))

    def add(start, stop, heights, taper=2):
        inside = (times >= start) & (times < stop)
        signal[inside] += np.outer(np.sin(np.pi * (times[inside] - start) / (stop - start)) ** taper, heights)

    for number, onset in enumerate(onsets, 1):
        if wide_every and number % wide_every == 0:
            add(onset - 0.04, onset + 0.12, -1.5 * _heights("r", 1, axis + 40))
            add(onset + 0.14, onset + 0.4, _heights("t", 0.5, axis + 40))
            continue
        if pr:
            add(onset - pr, onset - pr + 0.1, _heights("p", 0.14, 55))
        add(onset, onset + 0.75 * qrs, _heights("r", 1.2, axis), taper=4)
        add(onset + 0.45 * qrs, onset + qrs, _heights("s", -0.25, axis), taper=4)
        add(onset + qt - 0.22, onset + qt, _heights("t", 0.35, 30))
        signal[(times >= onset + qrs) & (times < onset + qt - 0.05), 8] += st
    return Recording(signal, rate, list(STANDARD_LEADS)), np.rint((onsets + 0.375 * qrs) * rate).astype(int)
