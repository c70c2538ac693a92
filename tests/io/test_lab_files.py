"""BIDS, BrainVision, FIF and JSON Lines."""

import gzip
import json
import warnings

import mne
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.io.channels import Request
from ecg_lm.io.formats.dispatch import read_file
from ecg_lm.io.read import files_of, find_recordings, open_source
from tests.helpers import synthetic

QUICK = settings(max_examples=8, deadline=None, derandomize=True, phases=[Phase.generate])
X = synthetic(12)[0].round(3)
T = np.arange(len(X)) / 250
MICROVOLTS = np.rint(1000 * X).astype(int)


def same(recording, leads, expected=X):
    assert (recording.leads, recording.sampling_rate, recording.unit) == (leads, 250, "mV")
    np.testing.assert_allclose(recording.signal[:, 0], expected, atol=1e-5)


def bids(folder, columns, sidecar="sub-01_task-rest_physio.json", **about):
    path = folder / "sub-01" / "func" / "sub-01_task-rest_physio.tsv.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = "".join("\t".join(map(str, row)) + "\n" for row in zip(*columns.values(), strict=True))
    path.write_bytes(gzip.compress(rows.encode()))
    about = {"SamplingFrequency": 250, "StartTime": -3.5, "Columns": list(columns)} | about
    (path.parent / sidecar).write_text(json.dumps(about), encoding="utf-8")
    return path


def test_bids(tmp_path):
    breath = np.sin(T).round(3)
    same(read_recording(bids(tmp_path, {"trigger": 0 * X, "cardiac": X, "belt": breath})), ["cardiac"])
    same(read_recording(bids(tmp_path, {"cardiac": MICROVOLTS}, cardiac={"Units": "uV"})), ["cardiac"])
    path = bids(tmp_path, {"cardiac": breath, "ecg": X / 1000}, ecg={"Units": "V"})
    same(read_recording(path), ["ecg"])
    assert find_recordings(tmp_path) == [path]
    assert files_of(path) == [path, path.with_name("sub-01_task-rest_physio.json")]
    with pytest.raises(EcgError, match="2 columns, but its JSON file names 1"):
        read_recording(bids(tmp_path, {"a": X, "b": X}, Columns=["cardiac"]))


def test_bids_inherits_from_the_data_sets_root(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}", encoding="utf-8")
    (tmp_path / "task-other_physio.json").write_text('{"SamplingFrequency": 50}', encoding="utf-8")
    same(read_recording(bids(tmp_path, {"cardiac": X, "trigger": 0 * X}, "../../task-rest_physio.json")), ["cardiac"])


def test_a_finger_pulse_is_read_with_a_warning(tmp_path):
    phase = T % 0.85
    pulse = np.convolve(phase * np.exp(-phase / 0.15), np.hanning(30), "same").round(4)
    np.savetxt(tmp_path / "a.csv", pulse)
    for path in (tmp_path / "a.csv", bids(tmp_path, {"cardiac": pulse, "trigger": 0 * X})):
        with pytest.warns(EcgWarning, match="finger pulse"):
            assert len(read_recording(path, 250).signal) == len(pulse)


def brainvision(folder, data_file="a.eeg"):
    np.stack([MICROVOLTS[::-1], 2 * MICROVOLTS], axis=1).astype("<i2").tofile(folder / "a.eeg")
    (folder / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\n[Marker Infos]\n"
    )
    (folder / "a.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile={data_file}\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval=4000\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=Fp1,,0.1,µV\nCh2=EKG,,0.5,µV\n",
        encoding="utf-8",
    )
    return folder / "a.vhdr"


def test_brainvision(tmp_path):
    assert find_recordings(brainvision(tmp_path).parent) == [tmp_path / "a.vhdr"]
    for name in ("a.vhdr", "a.eeg"):
        same(read_recording(tmp_path / name), ["EKG"])
    same(read_recording(tmp_path / "a.vhdr", leads="fp1"), ["Fp1"], X[::-1] / 10)
    for name, cause in (("b.eeg", "missing"), ("../a.eeg", "another folder")):
        with pytest.raises(EcgError, match=cause):
            read_recording(brainvision(tmp_path, name))


def test_brainvision_may_name_its_parts_after_itself(tmp_path):
    header = brainvision(tmp_path, "$b.eeg")
    header.write_bytes(header.read_bytes().replace(b"=a.vmrk", b"=$b.vmrk"))
    same(read_recording(header), ["EKG"])
    assert [path.name for path in files_of(header)] == ["a.vhdr", "a.eeg", "a.vmrk"]
    header.write_bytes(header.read_bytes().replace(b"Channels=2", b"Channels=1000000000"))
    with pytest.raises(EcgError, match="limit is 512"):
        read_recording(header)


def test_fif(tmp_path):
    info = mne.create_info(["MEG 001", "Cz", "BIO 063"], 250, ["mag", "eeg", "ecg"])
    raw = mne.io.RawArray(np.stack([X[::-1], X[::-1], X]) / 1000, info, verbose="error")
    for name in ("a_raw.fif", "a_raw.fif.gz"):
        raw.save(tmp_path / name, verbose="error")
        same(read_recording(tmp_path / name), ["ECG BIO 063"])
    same(read_recording((tmp_path / "a_raw.fif").rename(tmp_path / "export"), leads="BIO 063"), ["ECG BIO 063"])


def polar(size):
    samples = [{"voltage": v, "timeStamp": 8 * 10**17 + 4_000_000 * i} for i, v in enumerate(MICROVOLTS.tolist())]
    return [
        {"phoneTimestamp": 1_700_000_000_000 + 4 * i + i % 7, "dataType": "ECG", "data": samples[i : i + size]}
        for i in range(0, len(samples), size)
    ]


def write_lines(path, packets):
    path.write_text("".join(json.dumps(packet) + "\n" for packet in packets), encoding="utf-8")
    return path


@QUICK
@given(st.integers(1, 200), st.integers(2, 10))
def test_packets_of_any_size_keep_a_lost_one_as_a_gap(tmp_path_factory, size, lost):
    packets = polar(size)
    packets[lost] = {"dataType": "ACC", "data": [{"x": 1, "y": 2, "z": 3, "timeStamp": 5}]}
    expected = np.where(np.arange(len(X)) // size == lost, np.nan, X)
    same(read_recording(write_lines(tmp_path_factory.mktemp("lines") / "a.jsonl", packets)), ["ECG"], expected)


def test_json_lines_of_other_shapes(tmp_path):
    path = tmp_path / "a.jsonl"
    same(read_recording(write_lines(path, [{"t": t, "ecg": x} for t, x in zip(T, X, strict=True)])), ["ecg"])
    same(read_recording(write_lines(path, [{"fs": 250, "ecg": x.tolist()} for x in np.split(X, 30)])), ["ecg"])
    same(read_recording(write_lines(path, polar(len(X)))), ["ECG"])
    same(read_recording(write_lines(path, [*polar(100)[:-1], {"data": polar(100)[-1]["data"]}])), ["ECG"])
    beats = [{"dataType": "HR", "data": [{"hr": 70, "rrsMs": [800 + i, 900][: i % 3]}]} for i in range(30)]
    assert np.diff(open_source(write_lines(path, beats)).peaks)[:3].tolist() == [801, 802, 900]
    with pytest.raises(EcgError, match="hold ACC, and no ECG"):
        read_recording(write_lines(path, [{"dataType": "ACC", "data": [{"x": 1, "timeStamp": 5}]}] * 30))
    path.write_bytes(write_lines(path, polar(100)).read_bytes()[:-50])
    with pytest.warns(EcgWarning, match="last line, 30, is cut off"):
        same(read_recording(path), ["ECG"], X[:-100])


VALUES = st.recursive(
    st.none() | st.integers(-2000, 2000) | st.floats(-1e6, 1e6) | st.sampled_from(["ECG", "cardiac", "uV", ""]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["Units", "data", "time"]), inner),
    max_leaves=6,
)


@QUICK
@given(VALUES, VALUES, VALUES)
def test_any_bids_description_is_read_or_refused_for_a_reason(tmp_path_factory, rate, names, column):
    folder = tmp_path_factory.mktemp("bids")

    def read(**about):
        with warnings.catch_warnings(action="ignore", category=EcgWarning):
            return read_file(bids(folder, {"cardiac": X[:200]}, **about), Request())

    assert len(read(cardiac=column).signal) == 200
    for about, valid in (
        ({"SamplingFrequency": rate}, isinstance(rate, int | float) and 20 <= rate <= 50_000),
        ({"Columns": names}, isinstance(names, list) and len(names) == 1 and isinstance(names[0], str)),
    ):
        if valid:
            assert len(read(**about).signal) == 200
        else:
            with pytest.raises(EcgError):
                read(**about)
