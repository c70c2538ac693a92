import edfio
import numpy as np
import pytest
import wfdb
from scipy.io import savemat

from ecg_lm import EcgError, EcgWarning, detect_r_peaks, read_recording
from tests.helpers import synthetic, write_wfdb

X = synthetic(8)[0]


def edit(header, old, new):
    assert old in header.read_bytes()
    header.write_bytes(header.read_bytes().replace(old, new))


@pytest.mark.parametrize("fmt", ["16", "212"])
@pytest.mark.parametrize("name", ["a.hea", "a.dat", "a"])
def test_wfdb_agrees_with_the_library(tmp_path, name, fmt):
    signal = np.stack([X, -X, np.where(np.arange(len(X)) == 7, np.nan, X)], 1)
    write_wfdb(tmp_path / "a", signal, 250, ["V1", "RESP", "II"], fmt, baseline=[3, 0, -40])
    recording = read_recording(tmp_path / name)
    assert (list(recording.leads), recording.sampling_rate) == (["V1", "II"], 250)
    np.testing.assert_allclose(recording.signal, wfdb.rdrecord(tmp_path / "a").p_signal[:, [0, 2]], atol=1e-6)
    assert np.isnan(recording.signal[7, 1])


@pytest.mark.parametrize(
    ("old", "new", "factor"),
    [
        (b"\n", b"\r\n", 1),
        (b"200.0(", b"-200.0(", -1),
        (b"200.0(", b"0(", 1),
        (b"/mV", b"/uV", 1e-3),
        (b"/mV", "/µV".encode(), 1e-3),
        (b"a 1 ", b"\xef\xbb\xbfa 1 ", 1),
        (b" 2000\n", b"\n", 1),
        (b" 2000\n", b" 0\n", 1),
        (b"a 1 ", b"a.mat 1 ", 1),
        (b"a 1 ", b"records/100 1 ", 1),
        (b"a.dat", b"records/a.dat", 1),
        (b" 250 2000\n", b" 2.5e+02 2e3\n", 1),
        (b"200.0(", b"2E2(", 1),
        (b" 2000\n", b" 2000 05-May-2020 09:49:17\n", 1),
        (b" 2000\n", b" 2000 25:61:00 31/02/0000\n", 1),
        (b" 2000\n", " 2000\n# Ålesund…\n".encode("cp1252"), 1),
        (b" 2000\n", " 2000\n# Ålesund\n".encode(), 1),
        (b" II", b" -II", -1),
    ],
)
def test_header_variants(tmp_path, old, new, factor):
    edit(header := write_wfdb(tmp_path / "a", X, 250), old, new)
    np.testing.assert_allclose(read_recording(header).signal[:, 0] / factor, X, atol=0.003)


def test_names_outside_ascii_and_a_unit_with_a_dot(tmp_path):
    header = write_wfdb(tmp_path / "a", X, 250, adc_gain=[1000.0], baseline=[500])
    edit(header, b"/mV", b"/a.u.")
    edit(header, b"a.dat", "Müller 1.dat".encode())
    edit(header, b" II", " Dérivation thoracique".encode("cp1252"))
    header.with_suffix(".dat").rename(tmp_path / "Müller 1.dat")
    recording = read_recording(header)
    assert (recording.leads, recording.unit) == (["Dérivation thoracique"], None)
    np.testing.assert_allclose(recording.signal[:, 0], X, atol=0.001)


def test_segments_keep_their_gap(tmp_path):
    for name in ("s1", "s2"):
        write_wfdb(tmp_path / name, X, 250)
    (tmp_path / "m.hea").write_text("m/3 1 250 4500\ns1 2000\n~ 500\ns2 2000\n")
    expected = np.concatenate([X, np.full(500, np.nan), X])
    np.testing.assert_allclose(read_recording(tmp_path / "m").signal[:, 0], expected, atol=0.003)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b" 2000\n", b" 2001\n", "truncated"),
        (b" 2000\n", b" 9000000000000\n", "days"),
        (b"a 1 ", b"a 2 ", "inconsistent"),
        (b"200.0", b"200,5", "gain"),
        (b"a.dat", b"b.dat", "missing"),
    ],
)
def test_damaged_wfdb(tmp_path, old, new, cause):
    edit(header := write_wfdb(tmp_path / "a", X, 250), old, new)
    with pytest.raises(EcgError, match=cause):
        read_recording(header)


@pytest.mark.parametrize(
    ("suffix", "file", "signal"), [("edf", edfio.Edf, edfio.EdfSignal), ("bdf", edfio.Bdf, edfio.BdfSignal)]
)
def test_edf_with_channels_at_different_rates(tmp_path, suffix, file, signal):
    channels = [signal(X[::2], 125, label="EEG Fp1"), signal(X * 1000, 250, label="ECG", physical_dimension="uV")]
    file(channels).write(path := tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(read_recording(path).signal, X[:, None], atol=1e-3)
    assert read_recording(path, leads=["eeg fp1"]).sampling_rate == 125
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.warns(EcgWarning, match="truncated: it holds 7 of 8"):
        np.testing.assert_allclose(read_recording(path).signal, X[:1750, None], atol=1e-3)


def test_array_files(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([X, X]))
    np.savez(tmp_path / "a.npz", ecg=X, fs=250)
    savemat(tmp_path / "a.mat", {"ecg": X, "fs": 250})
    for recording in (
        read_recording(tmp_path / "a.npy", 250),
        *(read_recording(tmp_path / n) for n in ("a.npz", "a.mat")),
    ):
        assert recording.sampling_rate == 250
        np.testing.assert_allclose(recording.signal[:, 0], X, atol=1e-6)


def test_no_pickle_is_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"ecg": 1}], object))
    with pytest.raises(EcgError, match=r"pickle|objects"):
        read_recording(tmp_path / "a.npy", 250)


@pytest.mark.parametrize("suffix", ["hea", "edf", "dcm", "mat", "npy", "npz", "csv", "xyz"])
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 9, None])
def test_rubbish_is_named(tmp_path, suffix, content):
    if content is not None:
        (tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(EcgError, match=f"a.{suffix}"):
        read_recording(tmp_path / f"a.{suffix}", 250)


@pytest.mark.parametrize(
    ("name", "rate", "leads"),
    [
        ("a103l.hea", 250, 2),
        ("eegmat_Subject00_2.edf", 500, 1),
        ("mortara_12lead.dcm", 1000, 12),
        ("bitalino_opensignals.txt", 1000, 1),
        ("apple_watch_en.csv", 512, 1),
        ("polar_h10_ecglogger_rebuilt.csv", 130, 1),
    ],
)
def test_real_devices(data_dir, name, rate, leads):
    recording = read_recording(data_dir / "formats" / name)
    assert (recording.sampling_rate, len(recording.leads)) == (pytest.approx(rate, rel=0.01), leads)
    assert 40 < 60 * rate / np.median(np.diff(detect_r_peaks(recording.signal[:, 0], rate))) < 180


@pytest.mark.parametrize(
    ("name", "encoding", "cause"), [("a.HEA", "ascii", "lower case"), ("a.hea", "utf-16", "UTF-16")]
)
def test_a_header_that_wfdb_forbids_is_named(tmp_path, name, encoding, cause):
    header = write_wfdb(tmp_path / "a", np.zeros(500), 250)
    text = header.read_text()
    header.rename(tmp_path / name).write_text(text, encoding)
    with pytest.raises(EcgError, match=cause):
        read_recording(tmp_path / name)
