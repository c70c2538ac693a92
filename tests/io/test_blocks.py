"""Formats that are read in blocks: any span equals the same span of the whole."""

import datetime
import pickle
import tracemalloc

import edfio
import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, read_recording
from ecg_lm.io.read import open_recording
from ecg_lm.io.units import unit_problem
from tests.helpers import synthetic, write_wfdb
from tests.io import writers

X = synthetic(8)[0]
FORMATS = ["8", "16", "24", "32", "61", "80", "160", "212", "310", "311"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blocks")
    content = np.random.default_rng(0).integers(0, 256, 30_000, np.uint8)
    content[9::4] &= 0x3F  # the bits that format 311 leaves unused
    content.tofile(folder / "bytes.dat")
    for fmt in FORMATS:
        lines = [f"bytes.dat {fmt}+6 100(3)/mV 12 0 7 0 0 {lead}" for lead in ("I", "II", "V1")]
        (folder / f"f{fmt}.hea").write_text("\n".join([f"f{fmt} 3 250 1999", *lines]))
    (folder / "skew.hea").write_text("skew 2 250 2000\nbytes.dat 16 100 16 0 0 0 0 I\nbytes.dat 16:3 100 16 0 0 0 0 II")
    write_wfdb(folder / "flac", np.stack([X, -X], 1), 250, ["I", "II"], "516")

    counts = np.where(np.arange(len(X)) == 5, -32768, np.rint(200 * X)).astype("<i2")
    np.column_stack([counts.reshape(-1, 4), counts[::4]]).tofile(folder / "frames.dat")
    signals = "{0} {1}x4 200/mV 16 0 0 0 0 II\n{0} {1} 200/mV 16 0 0 0 0 V"
    (folder / "layout.hea").write_text("layout 2 62.5 0\n" + signals.format("~", 0))
    (folder / "frames.hea").write_text("frames 2 62.5 500\n" + signals.format("frames.dat", 16))
    (folder / "icu.hea").write_text("icu/4 2 62.5 1025 23:59:58\nlayout 0\nframes 500\n~ 25\nframes 500\n")

    channels = [edfio.EdfSignal(X, 250, label="II"), edfio.EdfSignal(X[::2], 125, label="-aVR")]
    edfio.Edf(channels, annotations=[]).write(folder / "a.edf")
    content = (folder / "a.edf").read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+7\x14\x14", b"+9\x14\x14")
    (folder / "gap.edf").write_bytes(content)
    writers.ishne(folder / "a.ecg")
    return folder


@pytest.mark.parametrize("name", [*(f"f{fmt}" for fmt in FORMATS), "flac", "skew"])
def test_every_wfdb_format_agrees_with_the_library(folder, name):
    expected = wfdb.rdrecord(folder / name).p_signal
    np.testing.assert_allclose(read_recording(folder / name).signal, expected, rtol=1e-6)


def test_segments_with_several_samples_a_frame(folder):
    recording, one = read_recording(folder / "icu"), np.where(np.arange(len(X)) == 5, np.nan, X)
    assert (recording.sampling_rate, recording.leads) == (250, ["II", "V"])
    np.testing.assert_allclose(recording.signal[:, 0], np.concatenate([one, np.full(100, np.nan), one]), atol=0.003)
    assert read_recording(folder / "icu", start=1000).start_time == datetime.time(0, 0, 2)


def test_a_discontinuous_edf_keeps_its_gap(folder):
    expected = np.concatenate([X[:1750], np.full(500, np.nan), X[1750:]])
    np.testing.assert_allclose(read_recording(folder / "gap.edf").signal[:, 0], expected, atol=1e-3)


@settings(max_examples=150, deadline=None)
@given(
    st.sampled_from([*(f"f{fmt}" for fmt in FORMATS), "flac", "skew", "icu", "a.edf", "gap.edf", "a.ecg"]),
    st.builds(slice, st.integers(-100, 4200), st.none() | st.integers(-100, 4200), st.sampled_from([None, 7])),
    st.sampled_from([0, -1, [1, 0], slice(1, 2), slice(None)]),
)
def test_any_span_equals_that_of_the_whole(folder, name, rows, columns):
    lazy = pickle.loads(pickle.dumps(open_recording(folder / name).signal))
    np.testing.assert_array_equal(lazy[rows, columns], read_recording(folder / name).signal[rows, columns])


@pytest.mark.parametrize(("start", "stop"), [(-1, 50), (50, 50), (5000, None), (0.5, 2.5)])
def test_a_span_that_is_not_there(folder, start, stop):
    with pytest.raises(EcgError, match="whole numbers of samples"):
        read_recording(folder / "f16", start=start, stop=stop)


def test_ten_days_are_opened_in_little_memory_and_truncation_is_named(tmp_path):
    (tmp_path / "a.hea").write_text("a 2 250 216000000\na.dat 16 200 16 0 0 0 0 I\na.dat 16 200 16 0 0 0 0 II")
    with (tmp_path / "a.dat").open("wb") as file:
        file.truncate(4 * 216_000_000)
        tracemalloc.start()
        lead = open_recording(tmp_path / "a.hea").select()
        found = lead.duration, unit_problem(lead), lead.signal[-1000:].shape
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found == (864_000, None, (1000, 1))
        assert peak < 20e6
        file.truncate(1000)
    with pytest.raises(EcgError, match=r"a\.hea.*truncated"):
        lead.signal[5000:6000]
