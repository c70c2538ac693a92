import runpy
from argparse import Namespace

import numpy as np
import pytest
from datasets import load_dataset

from ecg_lm import EcgError, data
from ecg_lm.data.database import split_of
from ecg_lm.data.holter import rhythm_at
from ecg_lm.io.read import as_source
from ecg_lm.io.units import unit_doubt
from ecg_lm.recipes.corpus import sources
from tests.helpers import python, synthetic, write_wfdb

OPTIONS = {"ptbxl": {"allow_missing": True}, "afpdb": {"signals": False}, "afdb": {"signals": False}}


@pytest.mark.parametrize("name", sorted(set(data.DATABASES) - {"mitdb", "nstdb", "ltafdb"}))
def test_no_patient_is_in_two_splits(data_dir, name):
    patients = [set(split["patient"][:]) for split in data.load_database(name, **OPTIONS.get(name, {})).values()]
    assert sum(map(len, patients)) == len(set.union(*patients)) > max(map(len, patients))


def test_mitdb_has_its_published_counts(data_dir):
    splits = data.load_database("mitdb")
    assert {name: len(rows) for name, rows in splits.items()} == {"ds1": 22, "ds2": 22, "paced": 4}
    assert np.bincount(np.concatenate(list(splits["ds2"]["beat_labels"]))).tolist() == [44259, 1837, 3221, 388, 7]


def test_pressure_records_of_one_calibration_are_one_person(data_dir):
    rows = data.load_database("ecg-abp", split="all")
    patients = dict(zip(rows["record"][:], rows["patient"][:], strict=True))
    assert len(set(patients.values())) == 16
    assert patients["100"] == patients["128"] != patients["101"]


def test_the_beat_model_trains_on_no_test_patient(data_dir):
    tested = sources.rows("mitdb", None, "ds2") + sources.rows("svdb", None, "test")
    trained = {row["patient"] for part in sources.training_rows(None) for row in part}
    assert len(trained) > 100
    assert not trained & {row["patient"] for row in tested}


def test_nights_of_one_sleeper_are_one_person(data_dir):
    rows = data.load_database("apnea-ecg", split="all")
    patients = dict(zip(rows["record"][:], rows["patient"][:], strict=True))
    assert patients["a01"] == patients["a14"] != patients["a02"]
    assert patients["c05"] == patients["c06"]
    assert np.bincount(rows[0]["labels"]).tolist() == [19, 470]


def test_vitaldb_rows_are_beat_times(data_dir):
    rows = data.load_database("vitaldb", split="all")
    assert all((np.diff(row["peaks"]) > 0).all() and len(row["peaks"]) == len(row["beat_labels"]) for row in rows)
    assert sum("AFIB/AFL" in row["rhythms"] for row in rows) == 72


def test_af_segments_balance(data_dir):
    segments = data.load_af_segments("mitdb")
    counts = np.bincount(segments["label"][:])
    assert segments[0]["array"].shape == (1800,)
    assert counts[0] > 5 * counts[1]
    assert np.bincount(data.balance_classes(segments)["label"][:]).tolist() == [counts[1]] * 2


def test_nine_rhythms(data_dir):
    segments = data.load_rhythm_segments(per_record=2, per_ptbxl_class=20, allow_missing=True)
    assert set(segments["label"][:].tolist()) == set(range(9))
    assert {len(row["array"]) / row["sampling_rate"] for row in segments} == {10}


def test_onset_windows_hold_no_af(data_dir):
    records = {row["record"]: row for row in data.load_database("afdb", split="all", signals=False)}
    windows = [row for row in data.load_af_onset_windows(signals=False) if row["source"] == "afdb"]
    assert {int(row["label"]) for row in windows} == {0, 1}
    assert not any("AFIB" in rhythm_at(records[row["record"]], row["start"] + row["peaks"]) for row in windows)


def test_smote_is_for_the_training_side(data_dir):
    folds = data.load_database("ptbxl", allow_missing=True)
    assert len(set(np.bincount(data.smote(folds["train"].select(range(500)))["label"][:]))) == 1
    with pytest.raises(EcgError, match="train"):
        data.smote(folds["test"])


def test_the_script_writes_parquet(data_dir, tmp_path):
    python("datasets_scripts/convert.py", "ecg-abp", tmp_path / "out")
    row = load_dataset(str(tmp_path / "out"))["train"].with_format("numpy")[0]
    np.testing.assert_array_equal(row["abp"], data.load_database("ecg-abp")["train"][0]["abp"])


def test_the_script_replaces_only_its_own_files(tmp_path):
    convert = runpy.run_path("datasets_scripts/convert.py")["convert"]
    write_wfdb(tmp_path / "nstdb" / "bw", np.stack([synthetic(2)[0]] * 2, axis=1), 250, ["a", "b"])
    write_wfdb(tmp_path / "ecgiddb" / "Person_01" / "rec_1", synthetic(2)[0], 250)
    out = tmp_path / "out"

    def run(name, overwrite=False):
        convert(Namespace(name=name, output=out, data=tmp_path, download=False, push=None, overwrite=overwrite))
        return {path.stem for path in out.glob("*.parquet")}

    assert run("nstdb") == {"train", "test"}
    assert run("ecgiddb") == {split_of("ecgiddb/Person_01")}
    (out / "train.parquet").write_bytes(b"the user's own")
    with pytest.raises(EcgError, match="--overwrite"):
        run("nstdb")
    assert (out / "train.parquet").read_bytes() == b"the user's own"
    assert run("nstdb", overwrite=True) == {"train", "test"}


def test_ludb_goes_on_without_size(data_dir):
    recording = as_source(data.load_database("ludb", split="all")[0])
    assert (recording.unit, unit_doubt(recording)) == (None, None)


def test_a_missing_database_says_how_to_get_it(tmp_path):
    with pytest.raises(EcgError, match="download=True"):
        data.load_database("mitdb", tmp_path)
