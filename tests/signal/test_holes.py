import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.signal.conditioning import WORKING_RATE, resample_span

HALF_A_SECOND = int(WORKING_RATE / 2)


@given(st.integers(0, 400), st.integers(HALF_A_SECOND - 2, HALF_A_SECOND + 2))
def test_a_constant_half_second_is_bridged_wherever_it_lies(start, length):
    x = np.random.default_rng(0).normal(size=(400 + length, 1))
    x[start : start + length] = 1.0
    bridged = resample_span(x, WORKING_RATE, 0, len(x)).bridged[0]
    assert np.flatnonzero(bridged).tolist() == (list(range(start, start + length)) if length >= HALF_A_SECOND else [])


@given(st.integers(0, 399), st.sampled_from([np.nan, np.inf, -np.inf]))
def test_one_missing_sample_never_spreads(place, value):
    x = np.random.default_rng(0).normal(size=(400, 1))
    x[place] = value
    assert np.isfinite(resample_span(x, WORKING_RATE, 0, len(x)).signal).all()
