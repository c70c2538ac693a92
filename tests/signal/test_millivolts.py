import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import Recording
from ecg_lm.io.units import unit_problem
from ecg_lm.signal.millivolts import is_plainly_millivolts, quick_unit_problem
from tests.helpers import twelve_leads

TWELVE = twelve_leads()
SCALINGS = [
    lambda x, axis: x,
    lambda x, axis: (x - x.mean(axis)) / x.std(axis),
    lambda x, axis: (x - x.min(axis)) / np.ptp(x, axis),
    lambda x, axis: 2 * (x - x.min(axis)) / np.ptp(x, axis) - 1,
    lambda x, axis: x / np.abs(x).max(axis),
    lambda x, axis: x / 1000,
    lambda x, axis: x * 200,
    lambda x, axis: x * 6,
    lambda x, axis: 1.15 * (x - x.mean(axis)) / x.std(axis) + 0.15,
    lambda x, axis: np.where(np.arange(len(x))[:, None] < 100, x, x / 1000),
]


def test_an_ordinary_recording_needs_no_full_check():
    assert is_plainly_millivolts(Recording(TWELVE * 0.9 / TWELVE.std(), 100, list("abcdefghijkl")))
    assert is_plainly_millivolts(Recording(TWELVE, 100, list("abcdefghijkl")))


@settings(max_examples=200)
@given(
    st.sampled_from(SCALINGS),
    st.sampled_from([None, 0]),
    st.sampled_from([1, 2, 12]),
    st.sampled_from([None, 0.0, np.nan, np.inf]),
    st.sampled_from([slice(None), slice(5, 9)]),
    st.integers(50, 1000),
)
def test_the_quick_look_changes_no_verdict(scale, axis, leads, filler, filled, length):
    x = scale(TWELVE[:length, :leads].copy(), axis)
    if filler is not None:
        x[filled, -1] = filler
    recording = Recording(x, 100, list("abcdefghijkl")[:leads])
    assert quick_unit_problem(recording) == unit_problem(recording)
