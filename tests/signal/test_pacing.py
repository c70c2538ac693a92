"""Pacing spikes are taken out before beats are sought, and their times are kept."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import Recording, detect_r_peaks, read_recording
from ecg_lm.report.sheet import lay_out
from ecg_lm.signal import artefacts
from ecg_lm.signal.faults import UNCAPTURED, screened
from ecg_lm.signal.pacing import Paced, cropped, pacing_of, with_spikes
from tests.hearts import heart
from tests.helpers import synthetic


def paced(rate, *delays, seconds=20):
    """With a spike of 2 mV and 4 ms at each delay before every peak."""
    x, peaks = synthetic(seconds, rate=rate)
    for delay in delays:
        x[np.maximum(peaks - round(delay * rate), 0)[:, None] + np.arange(max(1, round(0.004 * rate)))] += 2
    return Recording(x[:, None], rate, ["II"]), peaks


@pytest.mark.parametrize("rate", [250, 360, 1000])
@pytest.mark.parametrize("delays", [(0.05,), (0.14,), (0.28,), (0.2, 0.05), (0.3, 0.05)])
def test_spikes_are_taken_out_and_name_their_chamber(rate, delays):
    recording, peaks = paced(rate, *delays)
    found, notes = screened(recording)
    assert notes == []
    assert len(detect_r_peaks(found.signal, rate)) == len(peaks)
    assert found.signal.max() < 1.05 * synthetic(20, rate=rate)[0].max()
    pacing = pacing_of(found, peaks)
    assert set(pacing.atrial[1:]) == {max(delays) > 0.1}
    assert set(pacing.ventricular[1:]) == {min(delays) < 0.1}
    assert not len(pacing.uncaptured)


@pytest.mark.parametrize(("delay", "label"), [(0.26, "N"), (0.05, "Q")])
def test_pacing_is_named_from_the_spikes_times(analyzer, delay, label):
    recording, peaks = paced(360, delay)
    events = analyzer(recording).events
    assert {episode["label"] for episode in events.episodes} == {"paced"}
    assert events.labels.tolist()[1:] == [label] * (len(peaks) - 1)


def test_spikes_stay_for_a_model_of_whole_recordings_unless_they_change_the_beats():
    harmless = paced(500, 0.05)[0]
    np.testing.assert_array_equal(screened(harmless, spare_spikes=True).recording.signal, harmless.signal)
    stopped, peaks = paced(500, 0.05)
    x = np.random.default_rng(0).normal(0, 0.01, 10_000)
    x[peaks - 25] += 2
    stopped.signal[5000:, 0] = x[5000:]
    found, notes = screened(stopped, spare_spikes=True)
    assert notes == [UNCAPTURED]
    assert np.abs(found.signal[5200:]).max() < 0.1


def test_a_part_keeps_its_own_spikes():
    whole = with_spikes(paced(250)[0], np.array([10, 300, 600]), np.array([True, False, True]))
    part = cropped(whole, 300, 600)
    assert (part.spikes.tolist(), part.at_complex.tolist(), len(part.signal)) == ([0], [False], 300)


def test_spikes_are_found_once_across_blocks():
    recording, peaks = paced(250, 0.2, seconds=320)
    assert screened(recording).recording.spikes[-300:].tolist() == (peaks[-300:] - 50).tolist()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([-1.0, 1024.0, 2.0**-10]))
def test_the_spikes_found_depend_on_neither_unit_nor_polarity(seed, gain):
    recording, peaks = paced(500)
    spikes = artefacts.pacing_spikes(peaks / 500 - 0.2, len(recording.signal), 500, np.random.default_rng(seed))
    x = recording.signal + 3 * spikes[:, None]
    one, other = (screened(replace(recording, signal=each)).recording for each in (x, gain * x))
    assert one.spikes.tolist() == other.spikes.tolist()


@pytest.mark.parametrize(("name", "atria"), [("8", False), ("45", True), ("104", False)])
def test_real_unipolar_pacing(data_dir, name, atria):
    if not (paths := list((data_dir / "ludb").rglob(f"{name}.hea"))):
        pytest.skip("LUDB is not among the databases")
    found, notes = screened(read_recording(paths[0]))
    assert isinstance(found, Paced)
    pacing = pacing_of(found, detect_r_peaks(found.signal, found.sampling_rate))
    assert (pacing.ventricular.mean() > 0.7, pacing.atrial.mean() > 0.5, notes) == (True, atria, [])


@pytest.mark.parametrize("name", ["abdominal", "fetal-scalp"])
def test_a_fetus_is_no_machine(data_dir, name):
    if not (path := data_dir / "misread" / f"{name}.hea").exists():
        pytest.skip("the misread files are not among the databases")
    recording = read_recording(path)
    assert screened(recording) == (recording, [])


def test_the_sheet_marks_the_spikes_that_were_taken_out(analyzer):
    recording, peaks = heart()
    recording.signal[peaks - 100] += 2
    twelve = analyzer(recording).twelve_leads
    assert twelve.spikes_s == pytest.approx((peaks - 100) / 500)
    assert sum(line.role == "spike" for line in lay_out(twelve, "").lines) == len(peaks)
