import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

from ecg_lm import EcgError, detect_r_peaks
from ecg_lm.data import load_database
from ecg_lm.signal.conditioning import wavelet_denoise
from ecg_lm.signal.spans import match_events
from tests.helpers import errors, synthetic


@pytest.mark.parametrize("rate", [50, 100, 128.5, 360, 511.99, 2000])
def test_any_rate(rate):
    x, peaks = synthetic(rate=2000)
    found = detect_r_peaks(resample(x, round(30 * rate)), rate)
    np.testing.assert_allclose(found / rate, peaks / 2000, atol=0.025)


@given(st.floats(-6, 6), st.sampled_from([-1, 1]), st.floats(-500, 500))
def test_gain_polarity_and_offset_change_nothing(exponent, sign, offset):
    x, peaks = synthetic(15)
    np.testing.assert_allclose(detect_r_peaks(sign * 10**exponent * (x + offset), 250), peaks, atol=2)


@pytest.mark.parametrize("first", [0.08, 0.3])
def test_beats_at_the_edges(first):
    x, peaks = synthetic(first=first)
    assert errors(peaks[:9], detect_r_peaks(x[: peaks[8] + int(first * 250)], 250), 250) == 0


@pytest.mark.parametrize("filler", [np.nan, np.inf, 0.0, 5.0])
def test_a_gap_has_no_beats_and_disturbs_none(filler):
    x, peaks = synthetic(60)
    start, stop = peaks[20] + 120, peaks[45] + 120
    x[start:stop] = filler
    np.testing.assert_allclose(detect_r_peaks(x, 250), np.append(peaks[:21], peaks[46:]), atol=2)


@pytest.mark.parametrize(
    "x", [np.zeros(5000), np.full(5000, np.nan), np.ones(1), np.random.default_rng(0).normal(size=15000)]
)
def test_no_beats(x):
    assert detect_r_peaks(x, 250).tolist() == []


@pytest.mark.parametrize(
    ("x", "rate", "cause"),
    [
        ([], 250, "empty"),
        (np.ones(9), None, "sampling"),
        (np.ones(9), -1, "sampling"),
        (["a", "b"], 250, "num"),
        (np.ones((9, 2, 2)), 250, "shape"),
    ],
)
def test_bad_input(x, rate, cause):
    with pytest.raises(EcgError, match=cause):
        detect_r_peaks(x, rate)


def test_a_long_recording_has_no_seams():
    x, peaks = synthetic(40)
    piece, inside = x[peaks[1] - 100 : peaks[-2] - 100], peaks[1:-2] - peaks[1] + 100
    expected = (inside + len(piece) * np.arange(300)[:, None]).ravel()
    np.testing.assert_allclose(detect_r_peaks(np.tile(piece, 300), 250), expected, atol=2)


def test_the_papers_consensus():
    x, peaks = synthetic()
    assert errors(peaks, detect_r_peaks(x, 250, method="consensus"), 250) <= 1


@pytest.mark.parametrize("method", ["legacy", "first"])
def test_the_first_detector_is_no_option(method):
    with pytest.raises(EcgError, match="Leave the method out"):
        detect_r_peaks(synthetic()[0], 250, method)


def test_an_unseen_real_record(data_dir):
    row = next(row for row in load_database("mitdb", split="ds2") if row["record"] == "200")
    assert errors(row["peaks"], detect_r_peaks(row["array"][:, 0], 360), 360) < 0.005 * len(row["peaks"])


@given(*[st.sets(st.integers(0, 300)).map(lambda s: np.array(sorted(s), int))] * 2)
def test_matching_is_one_to_one_and_near(reference, found):
    partner = match_events(reference, found, 5)
    hits = partner[partner >= 0]
    assert len(set(hits)) == len(hits) >= len(set(reference) & set(found)) / 2
    assert (np.abs(reference[hits] - found[partner >= 0]) <= 5).all()


def test_wavelets_remove_noise():
    x = synthetic(rate=500)[0]
    noise = np.random.default_rng(1).normal(0, 0.1, len(x))
    assert np.std(wavelet_denoise(x + noise) - x) < 0.8 * noise.std()
