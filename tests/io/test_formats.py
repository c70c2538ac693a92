import csv
import gzip
import sys
import tracemalloc
import warnings
import zipfile

import edfio
import h5py
import numpy as np
import openpyxl
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from ecg_lm import EcgError, EcgWarning, detect_r_peaks, read_recording
from ecg_lm.io import channels
from ecg_lm.io.formats.folders import PassedOverNotice
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import find_recordings
from ecg_lm.io.units import unit_problem
from tests.io import writers
from tests.io.writers import RATE, SECRET, TWELVE, WRITERS, dicom, dicom_group

II = TWELVE[:, 1]
NOISE = np.random.default_rng(0).normal(0, 1, len(II))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder


def is_twelve(recording, expected=TWELVE):
    assert (recording.leads, recording.sampling_rate, recording.unit) == (list(STANDARD_LEADS), RATE, "mV")
    np.testing.assert_allclose(recording.signal, expected, atol=0.008)


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_known_by_its_content(folder, tmp_path, name):
    is_twelve(read_recording(folder / name))
    is_twelve(read_recording(folder / name, start=100, stop=700), TWELVE[100:700])
    np.testing.assert_allclose(read_recording(folder / name, leads="avr").signal[:, 0], TWELVE[:, 3], atol=0.008)
    if name != "a.hea":
        (tmp_path / "export.txt").write_bytes((folder / name).read_bytes())
        is_twelve(read_recording(tmp_path / "export.txt"))


def test_a_folder_lists_only_recordings(folder):
    (folder / "summary.json").write_text('{"beats": 3}')
    (folder / "notes.xml").write_text("<notes><note/></notes>")
    with pytest.warns(PassedOverNotice, match="2 files were passed over"):
        assert {path.name for path in find_recordings(folder)} == {*WRITERS, "source.hea"}


def check_damaged(original, path, cut, changes):
    content = bytearray(original.read_bytes())
    for at, value in changes:
        content[at % len(content)] = value
    path.write_bytes(content[: round(cut * len(content))])
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=EcgWarning):
            said = str(read_recording(path).leads)
    except EcgError as error:
        said = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 100e6
    assert SECRET not in said


BYTES = st.sampled_from(b"\0\x7f\xff-9 e<") | st.integers(0, 255)
DAMAGE = (
    st.just(1) | st.floats(0, 1),
    st.lists(st.tuples(st.integers(-300, 700) | st.integers(0, 10**5), BYTES), max_size=4),
)


@pytest.mark.parametrize("name", ["a.hea", "a.edf", "a.ecg", "a.json", "a.dcm", "a.scp", "muse.xml"])
@settings(max_examples=40, deadline=None)
@given(*DAMAGE)
def test_a_damaged_file_gives_a_recording_or_our_error(folder, tmp_path_factory, name, cut, changes):
    path = tmp_path_factory.getbasetemp() / name
    path.with_name("source.dat").write_bytes((folder / "source.dat").read_bytes())
    check_damaged(folder / name, path, cut, changes)


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"a.hea"}))
def test_half_a_file_is_named_as_truncated(folder, tmp_path, name):
    content = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(EcgError, match="truncated"):
        read_recording(tmp_path / name)


@pytest.mark.parametrize("content", [b'<?xml version="1.0"?><Other/>', b'{"a": 1}', bytes(range(256)), b"GIF89a"])
def test_an_unfamiliar_file_is_not_called_damaged(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(EcgError) as caught:
        read_recording(tmp_path / "a")
    assert not any(word in str(caught.value).partition(": ")[2] for word in ("damaged", "truncated"))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.scp", "ecgdatakit.parsing.parsers.scp_ecg", "carts"),
        ("v73.mat", "h5py", "labs"),
        ("a.xlsx", "python_calamine", "excel"),
    ],
)
def test_a_missing_extra_is_named(folder, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EcgError, match=rf"ecg-lm\[{extra}\]"):
        read_recording(folder / name)


def test_xml_entities_and_a_lone_median_beat_are_refused(tmp_path):
    writers.muse(tmp_path / "a.xml", prologue='<!DOCTYPE RestingECG [<!ENTITY a "b">]>')
    with pytest.raises(EcgError, match="entities"):
        read_recording(tmp_path / "a.xml")
    writers.muse(tmp_path / "a.xml", kind="Median")
    dicom(tmp_path / "a.dcm", [dicom_group(rows=slice(300), WaveformOriginality="DERIVED")])
    for name in ("a.xml", "a.dcm"):
        with pytest.raises(EcgError, match="median beat"):
            read_recording(tmp_path / name)


DICOMS = {
    "MDC codes": lambda: ([dicom_group(scheme="MDC")],),
    "limb and chest groups": lambda: ([dicom_group(range(6)), dicom_group(range(6, 12))],),
    "one group after another": lambda: (
        [dicom_group(rows=slice(500)), dicom_group(rows=slice(500, None), MultiplexGroupTimeOffset=2000)],
    ),
    "median beat first": lambda: (
        [dicom_group(rows=slice(50, 300), MultiplexGroupLabel="MEDIAN BEAT"), dicom_group()],
    ),
    "big-endian": lambda: ([dicom_group(order=">")], pydicom.uid.ExplicitVRBigEndian),
    "deflated": lambda: (None, pydicom.uid.DeflatedExplicitVRLittleEndian),
}


@pytest.mark.parametrize("name", DICOMS)
def test_dicom(tmp_path, name):
    dicom(tmp_path / "a.dcm", *DICOMS[name]())
    is_twelve(read_recording(tmp_path / "a.dcm"))


def test_dicom_with_an_inverted_lead_or_two_strips(tmp_path):
    dicom(path := tmp_path / "a.dcm", [dicom_group(codes=[65 if code == 62 else code for code in writers.CODES])])
    is_twelve(read_recording(path), TWELVE * np.where(np.arange(12) == 3, -1, 1))
    dicom(path, [dicom_group(), dicom_group(rows=slice(100, None))])
    with pytest.warns(EcgWarning, match="longest"):
        is_twelve(read_recording(path))


@pytest.mark.parametrize(
    ("others", "name"),
    [
        (["D1", "D2", "D3"], "ECG"),
        (["Lead off", "ECG Imp"], "EKG"),
        (["A1", "A2"], "EXG1"),
        (["A1", "Chin"], None),
        (["Leg"], None),
    ],
)
def test_the_ecg_among_other_channels(tmp_path, others, name):
    signals = [edfio.EdfSignal(np.roll(NOISE, i), RATE, label=label) for i, label in enumerate(others)]
    edfio.Edf(signals + [edfio.EdfSignal(II, RATE, label=name or "")] * bool(name)).write(path := tmp_path / "a.edf")
    if name:
        np.testing.assert_allclose(read_recording(path).signal, II[:, None], atol=1e-3)
    else:
        with pytest.raises(EcgError, match="--lead"):
            read_recording(path)


def test_zeros_are_padding_only_in_long_runs(tmp_path):
    group = dicom_group()
    counts = writers.COUNTS.copy()
    counts[300:500, 2], counts[-20:], counts[700:720, 3], counts[::50] = 0, 0, 0, 0
    expected = counts / 200
    expected[300:500, 2], expected[-20:] = np.nan, np.nan
    expected[np.r_[500, 501 : 501 + np.argmax(counts[501:, 2] != 0)], 2] = np.nan
    expected[300 - np.argmax(counts[299::-1, 2] != 0) : 300, 2] = np.nan
    for padding in (0, -32768):
        group.WaveformData = counts.tobytes()
        group.add_new("WaveformPaddingValue", "OW", np.array(padding, "<i2").tobytes())
        dicom(tmp_path / "a.dcm", [group])
        is_twelve(read_recording(tmp_path / "a.dcm"), expected)
        counts[7, 1] = -32768
        expected = np.where(counts == -32768, np.nan, counts / 200)


def test_muse_leads_that_were_taken_in_turn(tmp_path):
    writers.muse(path := tmp_path / "a.xml")
    path.write_text(path.read_text().replace("<LeadID>V6", "<LeadTimeOffset>2000</LeadTimeOffset><LeadID>V6"))
    signal = read_recording(path).signal
    np.testing.assert_allclose(signal[:, 11], np.r_[[np.nan] * 2 * RATE, TWELVE[:, 11]], atol=1e-6)
    np.testing.assert_allclose(signal[:, 1], np.r_[II, [np.nan] * 2 * RATE], atol=1e-6)


def test_edf_numbers_as_recorders_write_them(folder, tmp_path):
    content = (folder / "a.edf").read_bytes()
    for old, new in [
        (b"163.835 ", b"163,835 "),
        (b"-32768  ", b"-32768.0"),
        (b"250     ", b"250\0\0\0\0\0"),
        (b"6       1       ", b"2       1,0     "),  # a count of records that was not kept up
    ]:
        assert old in content
        content = content.replace(old, new)
    (tmp_path / "a.edf").write_bytes(content)
    is_twelve(read_recording(tmp_path / "a.edf"))


def test_an_edf_that_was_cut_off_or_runs_on(folder, tmp_path):
    content, path = (folder / "a.edf").read_bytes(), tmp_path / "a.edf"
    path.write_bytes(content[:236] + b"-1      " + content[244:-100])
    with pytest.warns(EcgWarning, match="cut off"):
        is_twelve(read_recording(path), TWELVE[:-RATE])
    for extra in (3, 20_000):
        path.write_bytes(content + bytes(extra))
        with pytest.warns(EcgWarning, match="bytes follow"):
            is_twelve(read_recording(path))


@pytest.mark.parametrize("claimed", [0, TWELVE.size])
def test_ishne_counts_and_lead_faults(tmp_path, claimed):
    faults = np.arange(len(II))[:, None] == 7
    writers.ishne(tmp_path / "a.ecg", np.where(faults, np.int16(-32768), writers.COUNTS), claimed)
    is_twelve(read_recording(tmp_path / "a.ecg"), np.where(faults, np.nan, TWELVE))


def test_opensignals_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        device = file.create_group("00:07:80:00:00:00")
        device.attrs.update({"sampling rate": RATE, "device": "bitalino_rev", "resolution": [4, 1, 1, 1, 1, 10, 10]})
        for number, (sensor, values) in enumerate([("EDA", NOISE / 9), ("ECGBIT", II)], 1):
            counts = np.rint(512 + values * 1024 / 3).astype("u2")[:, None]
            device.create_dataset(f"raw/channel_{number}", data=counts).attrs.update(sensor=sensor, label=f"A{number}")
    recording = read_recording(tmp_path / "a.h5")
    assert (recording.leads, recording.sampling_rate, recording.unit) == (["ECGBIT A2"], RATE, "mV")
    np.testing.assert_allclose(recording.signal[:, 0], II, atol=0.002)


@pytest.mark.parametrize(
    "variables",
    [
        {"data": np.stack([NOISE, II], 1), "labels": ["RSP100C", "ECG100C"], "isi": 4, "isi_units": "ms"},
        {"data": np.append(NOISE, II / 1000), "titles": ["Resp", "ECG"], "samplerate": [RATE, RATE]}
        | {"datastart": [1, 1501], "dataend": [1500, 3000], "unittext": ["V"], "unittextmap": [1, 1]},
    ],
    ids=["biopac", "labchart"],
)
def test_matlab_from_labs(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    recording = read_recording(tmp_path / "a.mat")
    assert recording.sampling_rate == RATE
    np.testing.assert_allclose(recording.signal, II[:, None], atol=1e-6)


def test_a_record_in_a_zip(folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("a.hea", "source.dat"):
            archive.write(folder / name, f"export/{name}")
    is_twelve(read_recording(tmp_path / "a.zip"))


def test_compressed_input_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(channels, "_ALWAYS_UNPACKED", 1 << 20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0\n" * 10**6))
    np.savez_compressed(tmp_path / "a.npz", ecg=np.zeros(10**6))
    savemat(tmp_path / "a.mat", {"ecg": np.zeros(10**6)}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", (10**9,), "f4", chunks=True)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ100000"] = 1
    book.save(tmp_path / "a.xlsx")
    for path in tmp_path.iterdir():
        with pytest.raises(EcgError, match="limit"):
            read_recording(path, RATE)


def heart_rate(recording):
    lead = recording.select()
    return 60 * lead.sampling_rate / np.diff(detect_r_peaks(lead.signal[:, 0], lead.sampling_rate)).mean()


@pytest.mark.parametrize(
    ("name", "bpm"),
    [
        ("ge-muse.xml", 48),
        ("philips-1.04.xml", 84),
        ("fhir-observation.json", 108),
        *[(name, None) for name in ("hl7-aecg.xml", "example.scp", "ishne-holter.ecg", "biopac.acq")],
    ],
)
def test_vendors_samples(data_dir, name, bpm):
    recording = read_recording(data_dir / "vendors" / name)
    assert unit_problem(recording) is None
    assert heart_rate(recording) == (pytest.approx(bpm, rel=0.06) if bpm else pytest.approx(70, abs=15))
    if len(recording.leads) > 1:
        assert recording.leads == list(STANDARD_LEADS)
        one, two, three, avr = recording.signal.T[:4]
        np.testing.assert_allclose([three, avr], [two - one, -(one + two) / 2], atol=0.016)


@settings(max_examples=25, deadline=None)
@given(*DAMAGE)
def test_a_damaged_biopac_file(data_dir, tmp_path_factory, cut, changes):
    check_damaged(data_dir / "vendors" / "biopac.acq", tmp_path_factory.getbasetemp() / "a.acq", cut, changes)


def test_awkward_samples(data_dir):
    folder = data_dir / "awkward"
    truth = read_recording(folder / "comment.hea").signal[:, 0]
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        recording = read_recording(folder / row["file"], float(row["rate_to_pass"] or 0) or None)
        rate, (x,) = recording.sampling_rate, recording.signal.T
        assert (rate, recording.duration) == (float(row["sampling_rate"]), 30), row
        assert np.isnan(x).sum() / rate == pytest.approx(float(row["missing_s"]), abs=0.01), row
        expected = np.interp(np.arange(len(x)) * 250 / rate, np.arange(len(truth)), truth)
        assert np.corrcoef(x[np.isfinite(x)], expected[np.isfinite(x)])[0, 1] > 0.99, row
    assert read_recording(folder / "standard-lead-codes.dcm").leads == list(STANDARD_LEADS)
    assert {len(read_recording(path).leads) for path in find_recordings(data_dir / "cinc2021")} == {12}
