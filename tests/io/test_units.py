import numpy as np
import pandas as pd
import pytest
import wfdb

from ecg_lm.errors import EcgError
from ecg_lm.io.read import as_recording, as_source, open_recording, read_recording
from ecg_lm.io.recording import Recording
from ecg_lm.io.stacks import open_stack
from ecg_lm.io.units import unit_doubt, unit_problem
from tests.helpers import twelve_leads

X = twelve_leads()[:, :2]


def write_record(folder, signal, unit):
    wfdb.wrsamp("a", 100, [unit] * 2, ["I", "II"], signal.astype(float), fmt=["16"] * 2, write_dir=str(folder))
    return folder / "a.hea"


def openers(signal, folder):
    np.save(folder / "one.npy", signal)
    np.save(folder / "many.npy", np.stack([signal] * 3))
    pd.DataFrame(signal, columns=["I", "II"]).to_csv(folder / "a.csv", index=False)
    return [
        lambda unit: as_recording(signal, 100, unit=unit),
        lambda unit: as_source({"array": signal, "sampling_rate": 100} | ({"unit": unit} if unit else {})),
        lambda unit: as_source({"array": signal, "sampling_rate": 100, "unit": None}, unit=unit),
        lambda unit: as_source(pd.DataFrame(signal, columns=["I", "II"]), 100, unit=unit),
        lambda unit: read_recording(folder / "one.npy", 100, unit=unit),
        lambda unit: as_source(folder / "a.csv", 100, unit=unit),
        lambda unit: open_stack(folder / "many.npy", 100, unit=unit)[1],
        lambda unit: open_recording(write_record(folder, signal, "mV"), unit=unit),  # a header that is wrong
    ]


@pytest.mark.parametrize(("gain", "unit"), [(1000, "uV"), (1000, "µV"), (0.001, "V")])
def test_a_voltage_is_in_doubt_until_it_is_named(tmp_path, gain, unit):
    for opened in openers(gain * X, tmp_path):
        assert "--unit" in unit_doubt(opened(None))
        assert "--unit" in unit_doubt(opened("mV"))
        recording = opened(unit)
        assert (recording.unit, unit_doubt(recording)) == ("mV", None)
        np.testing.assert_allclose(recording.signal, X, atol=1e-3)


@pytest.mark.parametrize("signal", [(X - X.mean(0)) / X.std(0), np.rint(200 * X + 1024)], ids=["z-scores", "counts"])
def test_none_goes_on_without_size(tmp_path, signal):
    for opened in openers(signal, tmp_path):
        assert unit_doubt(opened(None))
        recording = opened("none")
        assert (recording.unit, unit_doubt(recording), unit_doubt(recording.select())) == (None, None, None)
        assert unit_problem(recording)
        np.testing.assert_allclose(recording.signal, signal, atol=0.02)


def test_a_stated_voltage_is_converted_once(tmp_path):
    np.testing.assert_allclose(read_recording(write_record(tmp_path, 1000 * X, "uV"), unit="uV").signal, X, atol=1e-3)
    again = as_recording(as_recording(1000 * X, 100, unit="uV"), unit="uV")
    np.testing.assert_allclose(again.signal, X, atol=1e-6)


def test_faint_microvolts_are_not_taken_for_millivolts():
    np.testing.assert_allclose(as_recording(5 * X, 100, unit="uV").signal, X / 200, atol=1e-6)


def test_beat_times_and_millivolts_raise_no_doubt():
    assert unit_doubt(as_source({"peaks": [10, 110, 205], "sampling_rate": 100}, unit="uV")) is None
    assert unit_doubt(as_source(X, 100)) is None


def test_an_unknown_unit():
    with pytest.raises(EcgError, match="mV, uV, V, none"):
        as_recording(X, 100, unit="mmHg")


def test_a_long_recording_that_is_only_near_to_z_scores_is_in_millivolts():
    scores = np.tile((X - X.mean(0)) / X.std(0), (1 + 300_000 // len(X), 1))[:, :1]
    assert "z-scored" in unit_problem(Recording(scores, 250, ["II"], unit="mV"))
    assert unit_problem(Recording(1.04 * scores - 0.01, 250, ["II"], unit="mV")) is None
