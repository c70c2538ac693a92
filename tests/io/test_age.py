"""The person's age, as each format states it."""

import datetime

import edfio
import numpy as np
import pytest

from ecg_lm import read_recording
from ecg_lm.io.read import as_source
from tests.helpers import synthetic, write_wfdb

X = synthetic(4)[0]


@pytest.mark.parametrize(
    ("comment", "age"),
    [
        ("Age: 6", 6),
        ("<age>: 51", 51),
        ("age: 18 months", 1.5),
        ("Age: 63 M", 63),
        ("Age: NaN", None),
        ("Age: -1", None),
        ("Dosage: 5", None),
    ],
)
def test_a_comment_of_a_header(tmp_path, comment, age):
    write_wfdb(tmp_path / "a", X, 250, comments=[comment])
    assert read_recording(tmp_path / "a.hea").age == age


def test_a_date_of_birth(tmp_path):
    signals, born = [edfio.EdfSignal(X, 250, label="ECG")], edfio.Patient(birthdate=datetime.date(2005, 7, 23))
    edfio.Edf(signals, patient=born, recording=edfio.Recording(startdate=datetime.date(2021, 7, 22))).write(
        tmp_path / "a.edf"
    )
    edfio.Edf(signals, patient=born).write(tmp_path / "undated.edf")
    assert [read_recording(tmp_path / name).age for name in ("a.edf", "undated.edf")] == [15, None]


def test_a_row_of_a_data_set():
    ages = [as_source({"array": X, "sampling_rate": 250, "age": age}).age for age in (np.float32(9), np.nan, "child")]
    assert ages == [9, None, None]


def test_carts(data_dir):
    names = ("vendors/hl7-aecg.xml", "vendors/philips-1.04.xml", "vendors/example.scp", "formats/mortara_12lead.dcm")
    assert [read_recording(data_dir / name).age for name in names] == [46, 60, 49, 42]
