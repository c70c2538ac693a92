"""The corners of each format's specification."""

import datetime
import json

import edfio
import numpy as np
import pydicom
import pytest

from ecg_lm import EcgError, read_recording
from ecg_lm.io.formats.folders import PassedOverNotice
from ecg_lm.io.read import find_recordings
from tests.helpers import write_wfdb
from tests.io import writers
from tests.io.writers import COUNTS, RATE, TWELVE

II = TWELVE[:, 1]


@pytest.mark.parametrize("last", [len(COUNTS) - 1, len(COUNTS)])
def test_scp_leads_that_start_at_sample_0(tmp_path, last):
    writers.scp(tmp_path / "a.scp", 0, last)
    np.testing.assert_allclose(read_recording(tmp_path / "a.scp").signal, TWELVE, atol=0.008)


def test_cardiosoft_without_a_strip(tmp_path):
    writers.cardiosoft(tmp_path / "a.xml", "FullDisclosure")
    np.testing.assert_allclose(read_recording(tmp_path / "a.xml").signal, TWELVE, atol=1e-6)
    writers.cardiosoft(tmp_path / "a.xml", "Other")
    with pytest.raises(EcgError, match="median beat"):
        read_recording(tmp_path / "a.xml")


@pytest.mark.parametrize("display", [{}, {"display": "ECG"}])
def test_fhir_leads_are_told_apart_by_their_codes(tmp_path, display):
    def read(*codes):
        sampled = ({"origin": {"code": "mV"}, "period": 4, "data": " ".join(map(str, x))} for x in TWELVE.T)
        parts = [{"code": code, "valueSampledData": data} for code, data in zip(codes, sampled, strict=False)]
        (tmp_path / "a.json").write_text(json.dumps({"resourceType": "Observation", "component": parts}), "utf-8")
        return read_recording(tmp_path / "a.json")

    recording = read(*({"coding": [{"system": "urn:example", "code": code} | display]} for code in ("71", "72")))
    np.testing.assert_allclose(recording.signal, TWELVE[:, :2], atol=1e-6)
    with pytest.raises(EcgError, match="no codes"):
        read({}, {})


def test_edf_with_a_blank_unit_and_a_fraction_of_a_second(tmp_path):
    started = datetime.time(23, 59, 58, 250_000)
    edfio.Edf([edfio.EdfSignal(II, RATE, label="ECG")], starttime=started, annotations=[]).write(tmp_path / "a.edf")
    recording = read_recording(tmp_path / "a.edf")
    assert (recording.unit, recording.start_time) == (None, started)


@pytest.mark.parametrize(
    ("when", "expected"), [("25:30", (0, 25, 30)), ("7.5 01/02/2003", (0, 0, 7, 500_000)), ("13:5:0", (13, 5, 0))]
)
def test_wfdb_with_a_short_base_time_and_extra_lines(tmp_path, when, expected):
    header = write_wfdb(tmp_path / "a", II, RATE)
    first, line = header.read_text(encoding="utf-8").splitlines()[:2]
    header.write_text(f"{first} {when}\n{line}\nb.dat 16 200 12 0 0 0 0 V5\n", encoding="utf-8")
    recording = read_recording(header)
    assert (recording.signal.shape, recording.start_time) == ((len(II), 1), datetime.time(*expected))


@pytest.mark.parametrize(
    ("when", "expected"),
    [("2024010209", (9, 0)), ("202401020915+0100", (9, 15)), ("20240102091507.25", (9, 15, 7, 250_000))],
)
def test_dicom_with_a_channel_offset_and_a_short_time(tmp_path, when, expected):
    writers.dicom(path := tmp_path / "a.dcm")
    dataset = pydicom.dcmread(path)
    dataset.AcquisitionDateTime = when
    rhythm = max(dataset.WaveformSequence, key=lambda group: group.NumberOfWaveformSamples)
    rhythm.ChannelDefinitionSequence[1].ChannelOffset = "0.2"
    dataset.save_as(path)
    recording = read_recording(path)
    assert recording.start_time == datetime.time(*expected)
    np.testing.assert_allclose(recording.signal[:, 1], np.r_[[np.nan] * 50, II], atol=1e-6)


def test_a_hospital_disc(tmp_path):
    for name in ("IM000001", "1.2.840.77.1"):
        writers.dicom(tmp_path / name)
    picture = (tmp_path / "IM000001").read_bytes().replace(b"1.1.9.1.1", b"1.1.7.1.1")
    for name, content in {"IM000002": picture, "DICOMDIR": picture, "viewer.exe": b"MZ", "README": b"Hello"}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.warns(PassedOverNotice, match=r"2 files were passed over"):
        assert [path.name for path in find_recordings(tmp_path)] == ["1.2.840.77.1", "IM000001"]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"0000001\0" + (COUNTS[:, 0] % 100).astype("<u2").tobytes(), "binary"),
        ((COUNTS + 2048).astype("<u2").tobytes(), "binary"),
        (b"RIFF\0\0\0\0WAVEfmt ", "sound file"),
        (b"II*\0\10\0\0\0", "scan or photograph"),
        (b"\x80\x04\x95\x10\0", "pickle"),
        (b"<!DOCTYPE html><html>Not found</html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unknown_file_is_called_what_it_seems(tmp_path, content, kind):
    (tmp_path / "a.ecg").write_bytes(content)
    with pytest.raises(EcgError, match=kind):
        read_recording(tmp_path / "a.ecg", RATE)
