"""What is no heartbeat, and what must be left alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import faults
from ecg_lm import EcgWarning, Recording, read_recording
from ecg_lm.applications import Stream
from ecg_lm.io.read import open_recording
from ecg_lm.signal.faults import screened
from tests.hearts import heart
from tests.helpers import synthetic, write_wfdb


def spoiled(fault, rate, seed=0):
    """Half a minute, with the fault from about 10 to 20 s."""
    x, peaks = synthetic(30, rate=rate, seed=seed)
    start, stop = peaks[11] + rate // 2, peaks[23] - rate // 3
    return Recording(fault(x, rate, start, stop, np.random.default_rng(seed)), rate, ["II"]), start, stop


def pulse(seconds, rate=250):
    phase = np.arange(seconds * rate) / rate * 1.3 % 1
    return phase**2 * np.exp(-10 * phase) * 100 + 0.2 * np.exp(-(((phase - 0.55) / 0.1) ** 2))


def kinds(events):
    return {event["label"] for event in events if "sample" not in event}


@pytest.mark.parametrize("rate", [125, 250, 360, 1000])
@pytest.mark.parametrize("fault", [faults.rail, faults.padding, faults.gradient_bursts])
def test_a_dead_or_jammed_stretch_becomes_a_gap(fault, rate):
    recording, start, stop = spoiled(fault, rate)
    gap = np.isnan(screened(recording).recording.signal[:, 0])
    assert gap[start:stop].all()
    assert not gap[: start - 2 * rate].any()
    assert np.isfinite(recording.signal).all()


@pytest.mark.parametrize("hertz", [40, 80, 120])
def test_bursts_are_found_whatever_their_pitch(hertz):
    x, since = synthetic(20, rate=360)[0], np.arange(3600) % 110 / 360
    x[1800:5400] += 2 * np.sin(2 * np.pi * hertz * since) * np.exp(-since / 0.02)
    assert np.isnan(screened(Recording(x, 360, ["II"])).recording.signal[1800:5400]).all()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(faults.RATES), st.integers(30, 220), st.sampled_from([1, -1000, 0.001]), st.booleans())
def test_hearts_and_standstills_are_left_alone(rate, bpm, gain, to_the_end):
    x = synthetic(20, bpm, rate, seed=bpm)[0]
    x = faults.standstill(x, rate, 10 * rate, len(x) - 1 if to_the_end else 16 * rate, np.random.default_rng(bpm))
    recording = Recording(gain * x, rate, ["0"])
    assert screened(recording) == (recording, [])


@pytest.mark.parametrize("rate", [125, 250, 500])
def test_spikes_that_do_not_capture_are_a_standstill_everywhere(analyzer, rate):
    recording, start, stop = spoiled(faults.pacing_spikes, rate)
    live = Stream(rate, ["II"], analyzer)
    with pytest.warns(EcgWarning, match="Pacing spikes"):
        found = [analyzer(recording).events.episodes, analyzer.episodes(recording), live.push(recording.signal)]
    assert [kinds(events) for events in found] == [{"asystole"}] * 3
    assert not [event for event in found[2] if start < event.get("sample", 0) < stop]


def test_a_fast_paced_rhythm_between_runs_of_vt_is_no_train_of_bursts(data_dir):
    if not (paths := list((data_dir / "cinc2015").rglob("v836s.hea"))):
        pytest.skip("the 2015 alarms are not among the databases")
    recording = read_recording(paths[0])
    assert screened(replace(recording, signal=recording.signal[60000:75000])).notes == []


def test_a_pulse_wave_is_no_ecg_unless_it_is_named_one(analyzer):
    with pytest.warns(EcgWarning) as caught:
        assert analyzer(pulse(20), 250).summary()["rhythm"]["label"] == "unreadable"
    assert "no ECG" in str(caught[0].message)
    both = Recording(np.stack([synthetic(20)[0], pulse(20)], axis=1), 250, ["0", "1"])
    assert np.isnan(screened(both).recording.signal).all(axis=0).tolist() == [False, True]
    assert screened(replace(both, leads=["I", "II"])).notes == []
    assert "no ECG" in screened(Recording(-pulse(20)[:, None], 250, ["0"])).notes[0]


@pytest.mark.parametrize("hertz", [1.5, 2, 4])
def test_fibrillation_is_no_pulse_wave_however_slow(hertz):
    time = np.arange(5000) / 250
    waves = (1 + 0.4 * np.sin(1.1 * time)) * np.sin(2 * np.pi * hertz * time + 2 * np.sin(0.7 * time))
    recording = Recording(waves[:, None], 250, ["0"])
    assert screened(recording) == (recording, [])


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize("fault", [faults.decay, faults.any_padding])
def test_padding_of_twelve_leads_becomes_a_gap_at_either_end(fault, at_start):
    recording, order = heart()[0], slice(None, None, -1 if at_start else 1)
    for seed in range(5):
        leads = [fault(x, 500, 3000, 5000, np.random.default_rng(seed)) for x in recording.signal.T]
        gap = np.isnan(screened(replace(recording, signal=np.column_stack(leads)[order])).recording.signal)[order]
        assert gap[3200:].all()
        assert not gap[:2700].any()


@pytest.mark.parametrize(
    "order", [[0, 1, *range(6, 12), 2, 3, 4, 5], [0, 1, 2, 3, 5, 4, *range(6, 12)], [4, 0, 3, 1, 5, 2, *range(6, 12)]]
)
def test_the_order_of_twelve_leads_follows_from_einthovens_law(order):
    recording = heart()[0]
    signs = np.where((np.array(order) == 3) & (order[0] == 4), -1, 1)  # Cabrera's order has -aVR
    named = replace(recording, signal=recording.signal[:, order] * signs)
    assert screened(named) == (named, [])
    found, notes = screened(replace(named, named=False))
    np.testing.assert_allclose(found.signal, recording.signal)
    assert "Einthoven" in notes[0]


@pytest.mark.parametrize("rhythm_strip", [True, False])
def test_a_printout_is_read_where_each_lead_exists(analyzer, rhythm_strip):
    recording = heart()[0]
    whole = analyzer(recording).summary()
    analysis = analyzer(replace(recording, signal=faults.printed(recording.signal, rhythm_strip)))
    summary = analysis.summary()
    for name in ("pr_ms", "qrs_ms", "qt_ms", "qrs_axis_deg"):
        assert summary["measurements"][name] == pytest.approx(whole["measurements"][name], abs=12)
    assert "SR" in [statement["label"] for statement in summary["statements"]]
    assert np.isnan(analysis.twelve_leads.signal[:3000, 11]).all()


@pytest.mark.parametrize("fault", [faults.pacing_spikes, faults.gradient_bursts])
def test_a_file_that_stays_on_disk_is_screened_alike(tmp_path, fault):
    path = write_wfdb(tmp_path / "a", spoiled(fault, 500)[0].signal, 500)
    loaded = screened(read_recording(path)).recording.signal
    lazy = screened(open_recording(path)).recording.signal
    assert not isinstance(lazy, np.ndarray)
    np.testing.assert_array_equal(np.concatenate([lazy[at : at + 77] for at in range(0, len(lazy), 77)]), loaded)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(12, 3000), st.sampled_from([20, 100, 500]), st.sampled_from([0, 1, np.nan, np.inf]), st.booleans())
def test_any_signal_keeps_its_shape(length, rate, filler, twelve):
    x = np.random.default_rng(length).standard_cauchy((length, 12 if twelve else 1))
    x[length // 3 :] = filler
    recording = replace(heart(1)[0], signal=x, sampling_rate=rate) if twelve else Recording(x, rate, ["0"])
    assert screened(recording).recording.signal.shape == x.shape


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")
@pytest.mark.parametrize(
    ("name", "found", "beats"),
    [
        ("pacer-no-capture.csv", {"asystole"}, 60),
        ("standstill-control.csv", {"asystole"}, 60),
        ("ppg-unnamed.csv", {"noise"}, 0),
        ("rail-flicker.csv", {"noise"}, 59),
        ("mri-gradient.csv", {"noise"}, 12),
        ("running-150.csv", set(), 140),
        ("padded-end.npy", {"noise"}, 7),
    ],
)
def test_the_misleading_files(analyzer, data_dir, name, found, beats):
    if not (path := data_dir / "misleading" / name).exists():
        pytest.skip("the misleading files are not among the databases")
    events = analyzer(path, 500 if path.suffix == ".npy" else None).events
    assert (kinds(events.episodes), len(events.peaks)) == (found, pytest.approx(beats, abs=1))
