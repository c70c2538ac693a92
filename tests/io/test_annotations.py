import edfio
import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm.data.database import read_annotations
from ecg_lm.data.holter import annotation_columns
from ecg_lm.errors import EcgError
from ecg_lm.finetuning.annotations import annotated
from ecg_lm.finetuning.records import Record
from ecg_lm.io.annotations import edf_annotations, wfdb_annotations
from ecg_lm.io.read import read_recording

QUICK = settings(max_examples=25, deadline=None, derandomize=True)
MARK = st.tuples(
    st.integers(1, 3000) | st.integers(1, 2**24),
    st.sampled_from(list('NLRaVFJASEj/Q~|sT*D"=pB^t+u?![]en@xf()r')),
    st.sampled_from(["", "", "(N", "(AFIB", "odd"]),
    st.integers(0, 3),
)


@QUICK
@given(st.lists(MARK, min_size=1, max_size=30), st.sampled_from([None, 360]))
def test_annotations_are_those_that_the_library_reads(tmp_path_factory, marks, rate):
    folder = tmp_path_factory.mktemp("marks")
    steps, symbols, notes, numbers = map(list, zip(*marks, strict=True))
    extras = {name: np.array(numbers) for name in ("subtype", "chan", "num")}
    wfdb.wrann("r", "atr", np.cumsum(steps), symbols, aux_note=notes, fs=rate, write_dir=str(folder), **extras)
    ours, theirs = wfdb_annotations(folder / "r.atr"), wfdb.rdann(str(folder / "r"), "atr")
    assert (ours.samples.tolist(), ours.symbols.tolist()) == (theirs.sample.tolist(), theirs.symbol)
    assert (ours.notes, ours.sampling_rate) == (theirs.aux_note, rate)


@QUICK
@given(st.lists(st.tuples(st.integers(1, 58), st.integers(1, 1023)), max_size=30), st.binary(min_size=2, max_size=9))
def test_any_codes_are_read_and_data_after_the_end_is_refused(tmp_path_factory, marks, rest):
    data = np.array([code << 10 | step for code, step in marks] + [0], "<u2").tobytes()
    (path := tmp_path_factory.mktemp("bytes") / "r.atr").write_bytes(data)
    found = wfdb_annotations(path)
    assert found.samples.tolist() == np.cumsum([step for _, step in marks]).tolist()
    assert len(found.symbols) == len(found.notes) == len(marks)
    path.write_bytes(data + b"\1" + rest)
    with pytest.raises(EcgError, match="data follows its end"):
        wfdb_annotations(path)


def test_a_truncated_file_is_refused(tmp_path):
    wfdb.wrann("r", "atr", np.array([5, 300]), ["N", "V"], write_dir=str(tmp_path))
    (tmp_path / "r.atr").write_bytes((tmp_path / "r.atr").read_bytes()[:-2])
    with pytest.raises(EcgError, match="truncated"):
        read_annotations(tmp_path / "r", "atr")


@pytest.mark.parametrize(("resolution", "ticks"), [(None, [90, 180]), (1000, [1000, 2000]), (360, [360, 720])])
def test_times_are_samples_of_the_signal(tmp_path, resolution, ticks):
    (tmp_path / "r.hea").write_text("r 1 90 400\nr.dat 16x4 200 12 0 0 0 0 II\n", encoding="utf-8")
    np.zeros(1600, "<i2").tofile(tmp_path / "r.dat")
    wfdb.wrann("r", "atr", np.array(ticks), ["N", "V"], fs=resolution, write_dir=str(tmp_path))
    assert read_recording(tmp_path / "r").sampling_rate == 360
    assert annotation_columns(tmp_path / "r")["peaks"].tolist() == [360, 720]
    assert wfdb_annotations(tmp_path / "r.atr", 90).samples.tolist() == [90, 180]


def test_labels_count_at_the_rate_of_the_chosen_lead(tmp_path):
    signals = "r.dat 16x4 200 12 0 0 0 0 II\nr.dat 16x2 200 12 0 0 0 0 V1\n"
    (tmp_path / "r.hea").write_text(f"r 2 90 400\n{signals}", encoding="utf-8")
    np.zeros(2400, "<i2").tofile(tmp_path / "r.dat")
    wfdb.wrann("r", "atr", np.array([90, 180]), ["N", "V"], write_dir=str(tmp_path))
    for lead in ("II", "V1"):
        item = Record("r", "r", "r", None, None, lambda: tmp_path / "r.hea", tmp_path / "r.hea", lead=lead)
        assert (annotated(item, "beats", None)[0].marks[:, 0] / item.read().sampling_rate).tolist() == [1, 2]


def test_real_annotations(data_dir):
    for name in ("mitdb/207.atr", "qtdb/sel100.q1c", "afdb/04015.atr"):
        path = data_dir / name
        ours, theirs = wfdb_annotations(path), wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        assert (ours.samples.tolist(), ours.symbols.tolist()) == (theirs.sample.tolist(), theirs.symbol)
        assert ours.notes == [note.strip("\0 ") for note in theirs.aux_note]


@pytest.mark.parametrize("signals", [[], [edfio.EdfSignal(np.sin(np.arange(9000)), 100, label="ECG")]])
def test_edf_annotations(tmp_path, signals):
    stages = [(0, 30, "Sleep stage W"), (30, 60, "Sleep stage 1"), (45.5, None, "Lichter aus, Tür zu")]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*stage) for stage in stages]).write(tmp_path / "a.edf")
    assert edf_annotations(tmp_path / "a.edf") == [(onset, length or 0, text) for onset, length, text in stages]
    if not signals:
        with pytest.raises(EcgError, match="hypnogram"):
            read_recording(tmp_path / "a.edf")


def test_edf_annotations_are_the_librarys_and_may_be_in_latin_1(tmp_path):
    notes = [edfio.EdfAnnotation(1.5, 2, "Tur zu"), edfio.EdfAnnotation(3, 1, "Apnea")]
    signal = edfio.BdfSignal(np.sin(np.arange(500)), 100, label="ECG")
    edfio.Bdf([signal], annotations=notes).write(path := tmp_path / "a.bdf")
    assert edf_annotations(path) == list(edfio.read_bdf(path).annotations)
    path.write_bytes(path.read_bytes().replace(b"Tur", "Tür".encode("latin-1")))
    assert edf_annotations(path)[0].text == "Tür zu"
