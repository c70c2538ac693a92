"""Fast, wide and faint hearts, several leads, and what each second holds."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm import EcgError, detect_r_peaks, read_recording, signal_quality
from ecg_lm.data import load_database
from ecg_lm.data.holter import rhythm_at
from ecg_lm.recipes.detector import DetectorNetwork
from ecg_lm.signal.network import Network, read_leads
from ecg_lm.signal.quality import STATES
from tests.helpers import errors, synthetic, twelve_leads

X, PEAKS = synthetic(40)
OTHER = -0.4 * synthetic(40, t_height=0.6)[0]
NOISE = np.random.default_rng(0).normal(size=len(X))


def wide(bpm, width, seconds=20, rate=250):
    """Broad complexes with opposed T waves."""
    t, beats = np.arange(seconds * rate) / rate, np.arange(0.5, seconds - 0.3, 60 / bpm)
    since = t[:, None] - beats
    waves = np.exp(-0.5 * (since / (width / 5)) ** 2) - 0.45 * np.exp(-0.5 * ((since - 0.1 - width / 2) / 0.06) ** 2)
    return waves.sum(axis=1) + 0.005 * NOISE[: len(t)], np.rint(beats * rate)


@pytest.mark.parametrize("bpm", [20, 45, 140, 200, 290])
def test_any_heart_rate(bpm):
    x, peaks = synthetic(60 if bpm < 50 else 15, bpm)
    assert errors(peaks, detect_r_peaks(x, 250), 250) == 0


@pytest.mark.parametrize("bpm", [140, 170, 200, 240, 280])
def test_a_heart_compressed_in_time(bpm):
    np.testing.assert_allclose(detect_r_peaks(X, 250 * bpm / 70), PEAKS, atol=6)


@pytest.mark.parametrize(("bpm", "width"), [(70, 0.24), (130, 0.2), (180, 0.16), (220, 0.13)])
def test_wide_complexes(bpm, width):
    x, peaks = wide(bpm, width)
    assert errors(peaks, detect_r_peaks(x, 250), 250) <= 1


def test_a_lone_beat_and_one_on_the_first_sample():
    lone = np.concatenate([0.008 * NOISE[:900], X[PEAKS[3] - 80 : PEAKS[3] + 120], 0.008 * NOISE[900:2000]])
    np.testing.assert_allclose(detect_r_peaks(lone, 250), [980], atol=2)
    np.testing.assert_allclose(detect_r_peaks(X[PEAKS[1] :], 250), PEAKS[1:] - PEAKS[1], atol=3)


@pytest.mark.parametrize("bpm", [450, 850])
def test_small_animals(bpm):
    rate = 250 * bpm / 70
    np.testing.assert_allclose(detect_r_peaks(X, rate, max_bpm=900), PEAKS, atol=6)
    assert len(signal_quality(X, rate, max_bpm=900).state) == np.ceil(len(X) / rate)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X, {"max_bpm": 901}, "max_bpm must be"),
        (X, {"max_bpm": "fast"}, "max_bpm must be"),
        (X, {"max_bpm": 900, "sampling_rate": 100}, "cannot carry"),
        (np.stack([X, X]), {}, "transpose"),
        (np.stack([X, X], 1), {"method": "consensus"}, "one lead"),
    ],
)
def test_bad_input(x, options, cause):
    with pytest.raises(EcgError, match=cause):
        detect_r_peaks(x, **({"sampling_rate": 250} | options))


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_dead_leads(filler):
    dead = np.full(len(X), filler)
    assert detect_r_peaks(np.stack([dead, dead], 1), 250).tolist() == []
    np.testing.assert_array_equal(detect_r_peaks(np.stack([dead, X], 1), 250), detect_r_peaks(X, 250))


@given(st.permutations(range(12)), st.lists(st.sampled_from([-1e3, -1, 1e-3, 7]), min_size=12, max_size=12))
def test_the_order_gain_and_polarity_of_leads_change_nothing(order, gains):
    x = twelve_leads() + 0.01 * NOISE[:1000, None] * np.arange(12) / 12
    np.testing.assert_allclose(detect_r_peaks((x * gains)[:, order], 100), detect_r_peaks(x, 100), atol=1)


@given(st.integers(0, 8000), st.integers(100, 3000), st.sampled_from(["missing", "flat", "noise"]))
def test_a_lead_that_comes_and_goes_neither_adds_nor_loses_a_beat(start, length, kind):
    x = np.stack([X, OTHER], 1)
    x[start : start + length, 0] = {"missing": np.nan, "flat": 3.0, "noise": NOISE[start : start + length]}[kind]
    assert errors(PEAKS, detect_r_peaks(x, 250), 250) == 0


@given(st.integers(1500, 9000))
def test_no_beat_depends_on_more_than_two_and_a_half_seconds_of_the_future(cut):
    x = X + 0.25 * NOISE
    whole, changed = detect_r_peaks(x, 250), detect_r_peaks(np.append(x[:cut], 9 * NOISE[cut:]), 250)
    np.testing.assert_array_equal(whole[whole < cut - 625], changed[changed < cut - 625])


def test_threads_change_nothing(toy, monkeypatch):
    x, found = np.tile(toy, 6), []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(detect_r_peaks(x, 360))
    np.testing.assert_array_equal(*found)


def test_quality_tells_off_noise_and_no_beats_apart():
    x = np.concatenate([X[:2500], 0.008 * NOISE[:2000], X[:2500], NOISE[:2000], np.full(2000, np.nan), np.zeros(2000)])
    state, score = signal_quality(x, 250)
    middles = [5, 14, 23, 32, 40, 48]
    assert [STATES[i] for i in state[middles, 0]] == ["beats", "no_beats", "beats", "noise", "off", "off"]
    assert (score[middles, 0] > 0.5).tolist() == [True, True, True, False, False, False]


def test_numpy_runs_the_network_that_torch_trains():
    torch.manual_seed(0)
    model, signal = DetectorNetwork(), np.stack([X[:960], OTHER[:960]]).astype(np.float32)
    gap = np.arange(1920).reshape(2, -1) > 1700
    trained = model.read(torch.from_numpy(signal), torch.from_numpy(gap))
    for theirs, ours in zip(trained, read_leads(signal, gap, Network.of(model.arrays())), strict=True):
        np.testing.assert_allclose(ours, theirs.detach(), atol=1e-3)


@pytest.mark.parametrize(
    ("record", "lead"),
    [
        ("ptbxl/records100/00000/00346_lr", "V6"),
        ("ptbxl/records100/00000/00385_lr", "aVR"),
        ("ptbxl/records100/00000/00618_lr", "I"),
        ("ptbxl/records100/01000/01800_lr", "I"),
        ("chapman/JS00025", "V5"),
        ("chapman/JS00825", "I"),
        ("chapman/JS00120", "aVL"),
        ("chapman/JS00352", "aVF"),
    ],
)
def test_real_wide_and_faint_leads(data_dir, record, lead):
    recording = read_recording(data_dir / record)
    every, one = (detect_r_peaks(r.signal, r.sampling_rate) for r in (recording, recording.select(lead)))
    assert len(every) > 6
    assert abs(len(one) - len(every)) <= (2 if record.endswith("JS00352") else 1)  # its first two beats are lost


def test_real_vf_is_a_clean_signal_without_beats(data_dir):
    """The detector did not learn from this patient."""
    row = next(row for row in load_database("cudb", split="train") if row["record"] == "cu05")
    state = signal_quality(row["array"], 250).state[:, 0]
    fibrillating = rhythm_at(row, 250 * np.arange(len(state))) == "VF"
    assert np.mean(state[fibrillating] == STATES.index("no_beats")) > 0.8
    assert np.mean(state[~fibrillating] == STATES.index("beats")) > 0.9
