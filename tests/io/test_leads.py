import edfio
import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgError, read_recording
from ecg_lm.io.leads import STANDARD_LEADS, limb_order, select_channels
from ecg_lm.io.read import as_recording
from ecg_lm.io.stacks import open_stack
from tests.helpers import twelve_leads, write_wfdb
from tests.io import writers

X = twelve_leads()
LIMBS, CHEST = list(STANDARD_LEADS[:6]), [f"C{number}" for number in range(1, 7)]


def write_edf(path, names, signal):
    edfio.Edf([edfio.EdfSignal(x, 100, label=name) for name, x in zip(names, signal.T, strict=False)]).write(path)
    return path


@pytest.mark.parametrize(
    "names",
    [LIMBS + CHEST, [f"ECG {name}" for name in LIMBS + CHEST], ["I", "2", "3", *STANDARD_LEADS[3:]]],
    ids=["IEC", "IEC called ECG", "UK Biobank"],
)
def test_other_names_of_the_twelve_leads(tmp_path, names):
    frame = pd.DataFrame(X, columns=names)
    frame.to_csv(tmp_path / "a.csv", index=False)
    np.savez(tmp_path / "a.npz", x=np.stack([X, X]), leads=names)
    files = [write_wfdb(tmp_path / "a", X, 100, names), write_edf(tmp_path / "a.edf", names, X), tmp_path / "a.csv"]
    for value, given in [*((path, None) for path in files), (frame, None), (X, names)]:
        recording = as_recording(value, 100, given)
        assert [name.removeprefix("ECG ") for name in recording.leads] == list(STANDARD_LEADS)
        np.testing.assert_allclose(recording.signal, X, atol=0.003)
        for lead, column in (("V3", 8), ("III", 2), (names[8], 8)):
            np.testing.assert_allclose(as_recording(value, 100, given, lead).signal[:, 0], X[:, column], atol=0.003)
        assert as_recording(value, 100, given, "V3").leads == ["V3"]
    assert open_stack(tmp_path / "a.npz", 100)[0].leads[6:] == list(STANDARD_LEADS[6:])


def test_uk_biobanks_exercise_test(tmp_path):
    writers.cardiosoft(path := tmp_path / "a.xml", "FullDisclosure")
    path.write_bytes(path.read_bytes().replace(b"<LeadOrder>I,II,III,", b"<LeadOrder>I,2,3,"))
    assert read_recording(path).leads == list(STANDARD_LEADS)


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["C3", "C4", "I", "II"], [2, 3]),
        (["Fz", "Cz", *CHEST, "I", "II"], [8, 9]),
        (["ECG", *CHEST], [0]),
        (["Resp", "I", "2", "3"], [1]),
        (["I", "II", "C5", "P1"], [0, 1, 2]),
        (["Cz", "M1", "EXG1"], [2]),
        (["A1", "A2"], [0, 1]),
    ],
)
def test_a_name_is_read_beside_the_others(names, chosen):
    assert select_channels(names, None) == chosen


@pytest.mark.parametrize("name", ["Iz", "Iz..", "M1", "M2-Ref", "A1", "FCC5h", "AFp3h", "OI1h", "Nz", "CB1", "E65"])
def test_no_electrode_of_an_eeg_is_an_ecg_even_if_the_heart_shows_in_it(tmp_path, name):
    names = ["Fp1", "C3", "C4", name]
    pd.DataFrame(X[:, :4], columns=names).to_csv(tmp_path / "a.csv", index=False)
    for path in (write_edf(tmp_path / "a.edf", names, X), tmp_path / "a.csv"):
        with pytest.raises(EcgError, match="--lead"):
            read_recording(path, 100)
        assert read_recording(path, 100, leads=name).leads == [name]


def test_a_wrong_gain_does_not_reorder_limb_leads(data_dir):
    assert limb_order(read_recording(data_dir / "misread" / "avf-gain.hea").signal[:, :6]) == LIMBS


def test_misread_samples(data_dir):
    assert read_recording(data_dir / "misread" / "chest-named-C.hea").leads == list(STANDARD_LEADS)
    assert np.isfinite(read_recording(data_dir / "misread" / "padding-zero.dcm").signal).all()


@pytest.mark.parametrize("lead", ["V2, i,II", ["V2", "I", 1], ("V2", "I", "II")])
def test_several_leads_are_chosen_alike_everywhere(tmp_path, lead):
    frame = pd.DataFrame(X, columns=STANDARD_LEADS)
    frame.to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "a.npy", np.stack([X, X]))
    values = [X, frame, tmp_path / "a.csv", write_edf(tmp_path / "a.edf", STANDARD_LEADS, X)]
    for chosen in [
        *(as_recording(value, 100, lead=lead) for value in values),
        open_stack(tmp_path / "a.npy", 100, lead)[0],
    ]:
        assert chosen.leads == ["V2", "I", "II"]
        np.testing.assert_allclose(chosen.signal, X[:, [7, 0, 1]], atol=0.003)


def test_a_name_with_a_comma_is_one_lead(tmp_path):
    names = ["ECG", "raw", "ECG, raw"]
    path = write_edf(tmp_path / "a.edf", names, X)
    assert (
        as_recording(path, lead="ECG, raw").leads == as_recording(X[:, :3], 100, names, "ECG, raw").leads == names[2:]
    )
    with pytest.raises(EcgError, match="no lead 'V9'"):
        as_recording(path, lead="ECG,V9")
