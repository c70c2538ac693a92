"""The compiled steps of a median beat, beside their plain definitions."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

from ecg_lm.signal.median_beat import MedianBeat, median_beat, nan_median


@settings(max_examples=30, deadline=None)
@given(st.integers(1, 70), st.floats(0, 1))
def test_the_median_of_what_is_known(count, missing):
    rng = np.random.default_rng(count)
    values = np.where(rng.random((count, 5, 7)) < missing, np.nan, rng.normal(size=(count, 5, 7)))
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(nan_median(values), np.nanmedian(values, axis=0), atol=1e-6)


def test_clarity_is_the_medians_size_over_the_beats_scatter():
    members = np.random.default_rng(0).normal(size=(7, 40, 3)) + np.sin(np.arange(40) / 5)[:, None] * [0, 1, 5]
    smooth = uniform_filter1d(members, 10, axis=1)
    smooth -= smooth.mean(axis=1, keepdims=True)
    median = np.median(smooth, axis=0)
    expected = median.std(axis=0) / np.median((smooth - median).std(axis=1), axis=0)
    np.testing.assert_allclose(MedianBeat(median, 0, members, 1.0).clarity(0, 0.08), expected, rtol=1e-4)


def test_like_beats_are_lined_up_and_levelled_and_another_kind_is_left_out():
    time = np.arange(400) - 200
    usual, odd = (np.exp(-((time / width) ** 2))[:, None] * gains for width, gains in ((8, [1, -2]), (25, [-1, 1])))
    signal = np.concatenate([(odd if beat == 3 else usual) + beat / 10 for beat in range(7)])
    beat = median_beat(signal, 200 + 400 * np.arange(7) + np.array([0, 3, -4, 0, 7, 1, -2]))
    assert len(beat.members) == 6
    complexes = beat.members[:, beat.between(-0.1, 0.1)]
    np.testing.assert_allclose(complexes, np.broadcast_to(complexes[0], complexes.shape), atol=1e-5)
