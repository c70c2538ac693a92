"""Each layout gives what the same data gives in a `labels.csv`."""

import json
import shutil

import datasets
import h5py
import numpy as np
import pandas as pd
import pytest
from datasets import Dataset, DatasetDict

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.errors import Problems
from ecg_lm.finetuning import finetune, split
from ecg_lm.finetuning.data import read_labels
from ecg_lm.finetuning.layouts import load_table
from ecg_lm.finetuning.records import Reading
from ecg_lm.models.losses import MULTI_LABEL


@pytest.fixture(scope="module")
def table(labelled_folder):
    table = pd.read_csv(labelled_folder / "labels.csv")
    signals = [read_recording(labelled_folder / name).signal[:, 0] for name in table["file"]]
    return table.assign(array=signals, split=np.where(table.index < 16, "train", "test"))


def load(data, labels=None, **chosen):
    found = load_table(data, labels, chosen, True, problems := Problems(), Reading(250))
    labelled = read_labels(found, "recordings", Reading(), problems)
    problems.raise_any()
    return labelled


def contents(data, labels=None, **chosen):
    """Each side's signals and labels."""

    def described(record):
        return np.trim_zeros(record.read().signal[:, 0]).tobytes(), record.labels

    splits = split.one_split(load(data, labels, **chosen).records, 0, Problems())
    return {name: sorted(map(described, side)) for name, side in splits.items()}


def copy_records(source, names, folders):
    for name, folder in zip(names, folders, strict=True):
        folder.mkdir(parents=True, exist_ok=True)
        for path in source.glob(name.replace(".hea", ".*")):
            shutil.copy(path, folder)


def class_folders(source, table, folder):
    copy_records(source, table["file"], [folder / label for label in table["label"]])
    return ["file", "label"], folder


def split_class_folders(source, table, folder):
    copy_records(source, table["file"], [folder / row.split / row.label for row in table.itertuples()])
    return ["file", "label", "split"], folder


def metadata(source, table, folder):
    copy_records(source, table["file"], [folder / side for side in table["split"]])
    rows = table[["file", "label", "patient"]].rename(columns={"file": "file_name"})
    rows[:16].to_csv(folder / "train" / "metadata.csv", index=False)
    rows[16:].to_json(folder / "test" / "metadata.jsonl", orient="records", lines=True)
    return ["file", "label", "patient", "split"], folder


def padded_hdf5_with_ids(source, table, folder):
    with h5py.File(folder / "exams.hdf5", "w") as file:
        file["tracings"] = np.pad(np.stack(table["array"])[::-1, :, None], ((0, 0), (100, 100), (0, 0)))
        file["exam_id"] = 500 - table.index[::-1]
    rows = table[["label", "patient"]].assign(exam_id=500 - table.index, trace_file="exams.hdf5")
    pd.concat([rows, rows[:1].assign(exam_id=1, trace_file="other.hdf5")]).to_csv(folder / "exams.csv", index=False)
    return ["file", "label", "patient"], folder / "exams.hdf5"


def npy_by_order(source, table, folder):
    np.save(folder / "x.npy", np.stack(table["array"])[:, None])
    table[["label"]].to_csv(folder / "labels.csv", index=False)
    return ["file", "label"], folder / "x.npy"


def as_splits(table):
    rows = table.drop(columns=["file", "split"]).assign(sampling_rate=250)
    return DatasetDict(train=Dataset.from_pandas(rows[:16]), test=Dataset.from_pandas(rows[16:].reset_index(drop=True)))


def parquet_shards(source, table, folder):
    for side, part in as_splits(table).items():
        part.to_parquet(folder / "data" / f"{side}-00000-of-00001.parquet")
    return ["file", "label", "patient", "split"], folder


def saved_to_disk(source, table, folder):
    as_splits(table).save_to_disk(folder)
    return ["file", "label", "patient", "split"], folder


def streaming(source, table, folder):
    streams = {side: part.to_iterable_dataset() for side, part in as_splits(table).items()}
    return ["file", "label", "patient", "split"], datasets.IterableDatasetDict(streams)


LAYOUTS = [
    class_folders, split_class_folders, metadata, padded_hdf5_with_ids, npy_by_order, parquet_shards, saved_to_disk,
    streaming,
]  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
def test_the_same_recordings_are_on_the_same_sides(layout, labelled_folder, table, tmp_path):
    columns, data = layout(labelled_folder, table, tmp_path)
    assert contents(data) == contents(labelled_folder, table[columns])


def test_the_scores_are_the_same(labelled_folder, table, tmp_path):
    table = table.assign(label=np.random.default_rng(0).permutation(table["label"]))
    columns, folder = class_folders(labelled_folder, table, tmp_path / "in")
    finetune(folder, tmp_path / "a", epochs=1)
    finetune(labelled_folder, tmp_path / "b", labels=table[columns], epochs=1)
    assert (tmp_path / "a" / "model.safetensors").read_bytes() == (tmp_path / "b" / "model.safetensors").read_bytes()
    a, b = (json.loads((tmp_path / name / "metrics.json").read_bytes())["test"] for name in "ab")
    assert (a["macro_auroc"], a["confusion"]) == (b["macro_auroc"], b["confusion"])


def test_a_hub_id(labelled_folder, table, monkeypatch):
    monkeypatch.setattr(datasets, "load_dataset", {"me/ecgs": as_splits(table)}.__getitem__)
    assert contents("me/ecgs") == contents(labelled_folder, table.drop(columns="array"))
    with pytest.raises(EcgError, match="no folder me/typo, and the Hub's"):
        load("me/typo")


def test_challenge_headers(labelled_folder, table, tmp_path):
    copy_records(labelled_folder, table["file"][:4], [tmp_path / f"g{i % 2 + 1}" for i in range(4)])
    for i, path in enumerate(sorted(tmp_path.rglob("*.hea"))):
        path.write_text(f"{path.read_text()}#Age: 6{i}\n# Sex: Male\n#Dx: 426177001{',12345' * (i % 2)}\n")
    assert [record.labels for record in load(tmp_path).records] == [
        ["sinus bradycardia"],
        ["12345", "sinus bradycardia"],
    ] * 2


def test_age_and_sex_in_headers_are_labels_without_diagnoses(labelled_folder, table, tmp_path):
    copy_records(labelled_folder, table["file"][:4], [tmp_path] * 4)
    for i, path in enumerate(sorted(tmp_path.glob("*.hea"))):
        path.write_text(f"{path.read_text()}# Age: 6{i}\n# Sex: {('Male', 'F')[i % 2]}\n")

    def records(task, column, covariate):
        problems = Problems()
        found = load_table(tmp_path, None, {"label": [column]}, True, problems)
        data = read_labels(found, task, Reading(), problems, covariates=[covariate])
        problems.raise_any()
        return [(record.labels or record.values, record.covariates[covariate]) for record in data.records[:2]]

    assert records("regression", "Age", "sex") == [([60], "male"), ([61], "female")]
    assert records("recordings", "sex", "age") == [(["male"], 60), (["female"], 61)]
    with pytest.raises(EcgError, match="headers give age and sex, which --label-column"):
        load(tmp_path)


def test_ptbxl_s_own_table(labelled_folder, table, tmp_path):
    copy_records(labelled_folder, table["file"], [tmp_path / "records100"] * 24)
    stems = table["file"].str.removesuffix(".hea")
    codes = ["{'NORM': 100.0, 'SR': 0.0}", "{'IMI': 15.0, 'SR': 0.0}"] * 11 + ["{'AMI': 50.0}"] * 2
    columns = {
        "ecg_id": table.index,
        "patient_id": table.index * 1.0,
        "scp_codes": codes,
        "strat_fold": table.index % 10,
    }
    files = {"filename_lr": "records100/" + stems, "filename_hr": "records500/" + stems}
    pd.DataFrame(columns | files).to_csv(tmp_path / "ptbxl_database.csv", index=False)
    (tmp_path / "scp_statements.csv").write_text(",diagnostic_class\nNORM,NORM\nIMI,MI\nAMI,MI\nSR,\n")
    labelled = load(tmp_path)
    with pytest.warns(EcgWarning, match="fewer than 3 patients.*AMI"):
        split.leave_out_rare(labelled, 3, Problems())
    assert (labelled.classes, labelled.problem_type, len(labelled.records)) == (["IMI", "NORM", "SR"], MULTI_LABEL, 24)
    assert load(tmp_path, label=["diagnostic_class"]).classes == ["MI", "NORM"]


def test_a_rare_class_takes_its_recordings_with_it(labelled_folder, table):
    labelled = load(labelled_folder, table.drop(columns="array").assign(label=["rare"] * 6 + ["a", "b"] * 9))
    with pytest.warns(EcgWarning, match="rare. 6 of 24"):
        split.leave_out_rare(labelled, 4, Problems())
    assert (labelled.classes, len(labelled.records)) == (["a", "b"], 18)


def test_what_is_refused(labelled_folder, table, tmp_path):
    _, stack = padded_hdf5_with_ids(labelled_folder, table, tmp_path)
    with pytest.raises(EcgError, match="ids do not match: the table has 0, 1"):
        load(stack, table[["label"]].assign(exam_id=table.index))
    with pytest.raises(EcgError, match="names its records by exam_id"):
        load(stack, table[["label"]])
    with pytest.raises(EcgError, match="in another order"):
        load(npy_by_order(labelled_folder, table, tmp_path)[1], table[["label"]].assign(id=table.index[::-1]))
    with pytest.raises(EcgError, match="24 records, but the table has 23 rows"):
        load(npy_by_order(labelled_folder, table, tmp_path)[1], table[["label"]][1:])
    _, folder = class_folders(labelled_folder, table, tmp_path / "in")
    (folder / "medium").mkdir()
    with pytest.raises(EcgError, match="medium holds no recordings"):
        load(folder)


def test_a_table_of_cut_out_beats_is_refused(toy, tmp_path):
    beats = np.abs(np.resize(toy, (200, 187)))
    beats[:, 120:] = 0
    rows = np.column_stack([beats / beats.max(axis=1, keepdims=True), np.arange(200) % 5])
    np.savetxt(tmp_path / "mitbih_train.csv", rows, delimiter=",")
    arrays = pd.DataFrame({"array": list(beats), "sampling_rate": 125, "label": rows[:, -1]})
    for data in (tmp_path / "mitbih_train.csv", tmp_path, pd.DataFrame(rows), arrays):
        with pytest.raises(EcgError, match="--task beats"):
            finetune(data, tmp_path / "out")
