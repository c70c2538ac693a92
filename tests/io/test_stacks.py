import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from datasets import Dataset

from ecg_lm.errors import EcgError
from ecg_lm.io import stacks
from ecg_lm.io.leads import STANDARD_LEADS, arrange_leads
from ecg_lm.io.read import as_recording, read_recording, split_batch
from ecg_lm.io.stacks import open_stack
from tests.helpers import synthetic, twelve_leads

X = twelve_leads().astype(np.float32)
X[:, :6] = arrange_leads(X[:, :2], ["I", "II"], STANDARD_LEADS[:6])
STACK = np.stack([np.roll(X, 37 * i, axis=0) * (1 + i / 50) for i in range(20)])


def write_hdf5(path, compression=None, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression=compression)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x)),
    "a.npz": lambda path, x: np.savez(path, y=np.arange(20), signals=x),
    "packed.npz": lambda path, x: np.savez_compressed(path, y=np.arange(20), signals=x),
    "a.h5": lambda path, x: write_hdf5(path, ecg=x),
    "packed.h5": lambda path, x: write_hdf5(path, "gzip", ecg=x),
}


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)])
@pytest.mark.parametrize("name", WRITERS)
def test_records_in_any_order(tmp_path, monkeypatch, name, axes):
    monkeypatch.setattr(stacks, "_BLOCK_BYTES", 100_000)
    WRITERS[name](tmp_path / name, np.ascontiguousarray(STACK.transpose(axes)))
    stack = pickle.loads(pickle.dumps(open_stack(tmp_path / name, 100)))
    assert (len(stack), stack.ids, stack.path, stack[0].leads) == (20, None, tmp_path / name, list(STANDARD_LEADS))
    for index in (-1, *np.random.default_rng(0).permutation(20)):
        np.testing.assert_array_equal(stack[index].signal, STACK[index])
    assert len(list(stack)) == 20
    with pytest.raises(EcgError, match="stack"):
        read_recording(tmp_path / name, 100)


def test_the_layout_of_code_15(tmp_path):
    stored = [0, 1, 2, 4, 5, 3, *range(6, 12)]
    tracings = np.zeros((4, 4096, 12), np.float32)
    tracings[:3, 48:-48] = np.repeat(STACK[:3], 4, axis=1)[..., stored]
    write_hdf5(tmp_path / "exams.hdf5", tracings=tracings, exam_id=[590673, 214626, 7, 0])
    with pytest.raises(EcgError, match="--sampling-rate 400"):
        open_stack(tmp_path / "exams.hdf5")
    stack = open_stack(tmp_path / "exams.hdf5", 400)
    assert (len(stack), stack.ids, stack.id_name) == (3, ["590673", "214626", "7"], "exam_id")
    assert stack[1].leads == [STANDARD_LEADS[i] for i in stored]
    np.testing.assert_array_equal(open_stack(tmp_path / "exams.hdf5", 400, "aVR")[1].signal[::4, 0], STACK[1, :, 3])


def test_settings_beside_the_stack(tmp_path):
    signals = 1000 * STACK[:3, :, :2]
    signals[2] = 0
    np.savez(tmp_path / "a.npz", x=signals, fs=100, leads=["II", "V5"], unit="uV", ids=[b"a", b"b", b"c"])
    stack = open_stack(tmp_path / "a.npz")
    assert (stack.ids, stack[0].sampling_rate, stack[0].leads) == (["a", "b", "c"], 100, ["II", "V5"])
    np.testing.assert_allclose(stack[0].signal, STACK[0, :, :2], atol=1e-6)
    assert np.isnan(stack[2].signal).all()


def test_what_is_no_stack(tmp_path):
    for number, array in enumerate([X, X.T, X[:, 0], X[None], X[..., None]]):
        np.save(tmp_path / f"{number}.npy", array)
    (tmp_path / "a.csv").write_text("1\n2\n", encoding="utf-8")
    assert [open_stack(path, 100) for path in (tmp_path, tmp_path / "none", *tmp_path.iterdir())] == [None] * 8


def test_unclear_stacks(tmp_path):
    beats = synthetic(4, rate=500)[0]
    fine = np.stack([np.roll(beats, 61 * i) + np.sin(np.arange(2000) / 150 + i * i) for i in range(70)])
    for array in (np.ones((5, 100, 100)), np.ones((500, 12, 8)), fine.T[:, None].repeat(2, axis=1)):
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(EcgError, match="order of its axes is unclear"):
            open_stack(tmp_path / "a.npy", 20)
    np.savez(tmp_path / "a.npz", x=STACK, exam_id=np.arange(19))
    with pytest.raises(EcgError, match="19 ids"):
        open_stack(tmp_path / "a.npz", 100)


def test_a_row_of_twelve_leads_is_one_recording():
    rows = Dataset.from_dict({"array": [X.T.tolist()] * 2, "sampling_rate": [100] * 2})
    for row in (rows[0], rows[0]["array"], {"array": rows[0]["array"]}, rows.to_pandas().iloc[0].to_dict()):
        assert split_batch(row) is None
        np.testing.assert_array_equal(as_recording(row, 100).signal, X)
    assert rows.map(lambda row: {"one": split_batch(row) is None}, new_fingerprint="one")["one"] == [True] * 2
    assert [as_recording(row).signal.shape for row in (*split_batch(rows), *split_batch(rows[:]))] == [X.shape] * 4
    people = [synthetic(10, 55 + 4 * i, seed=i)[0].tolist() for i in range(12)]
    assert len(split_batch(people)) == len(split_batch({"array": people, "sampling_rate": 250})) == 12


def test_cut_out_beats_are_refused(tmp_path):
    beats = np.zeros((300, 188))
    beats[:, :100] = np.random.default_rng(0).random((300, 100))
    beats[:, 0], beats[150:, -1] = 1, 2
    np.savetxt(tmp_path / "mitbih_train.csv", beats, delimiter=",")
    np.save(tmp_path / "beats.npy", beats[:, :-1, None])
    for value in (tmp_path / "mitbih_train.csv", pd.DataFrame(beats), pd.DataFrame(beats[:50]), beats):
        with pytest.raises(EcgError, match=r"cut-out beats.*--task beats"):
            as_recording(value, 125)
    with pytest.raises(EcgError, match="cut-out beats"):
        open_stack(tmp_path / "beats.npy", 125)
