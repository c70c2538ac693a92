"""Each task learns, and its result works in its pipeline."""

import json

import numpy as np
import pandas as pd
import pytest
import wfdb
from sklearn.metrics import average_precision_score, roc_auc_score

from ecg_lm import EcgWarning, Recording
from ecg_lm.finetuning import finetune
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DELINEATION, load_pipeline
from tests.helpers import synthetic, write_wfdb


def test_what_a_paper_needs(labelled_folder, tmp_path, capsys):
    test = finetune(labelled_folder, tmp_path, folds=3, epochs=1)["test"]
    table, splits = pd.read_csv(tmp_path / "predictions.csv"), pd.read_csv(tmp_path / "splits.csv")
    assert sorted(table["file"]) == sorted(splits["file"]) == sorted(f"r{i}.hea" for i in range(24))
    assert table.groupby("patient")["fold"].nunique().max() == 1
    fast = table["label"] == "fast", table["score_fast"]
    assert test["macro_auroc"] == pytest.approx(roc_auc_score(*fast))
    assert test["classes"]["fast"]["average_precision"] == pytest.approx(average_precision_score(*fast))
    low, high = test["intervals"]["macro_auroc"]
    assert low <= test["macro_auroc"] <= high
    assert (len(test["folds"]), test["baseline"]["macro_auroc"], test["beats_baseline"]) == (3, 1, False)
    assert "does not beat the baseline" in capsys.readouterr().err
    assert "does not beat the baseline" in (tmp_path / "README.md").read_text()


def test_a_finished_model_is_kept(labelled_folder, tmp_path):
    finetune(labelled_folder, tmp_path, epochs=1)
    first = (tmp_path / "model.safetensors").read_bytes()
    finetune(labelled_folder, tmp_path, epochs=1, seed=1)
    assert (tmp_path / "earlier-1" / "model.safetensors").read_bytes() == first
    assert (tmp_path / "model.safetensors").read_bytes() != first


def test_regression_in_the_labels_own_unit(tmp_path):
    rates = np.linspace(50, 130, 40)
    signals = [synthetic(10, bpm, seed=i)[0] for i, bpm in enumerate(rates)]
    data = pd.DataFrame({"array": signals, "bpm": rates + 1000})
    test = finetune(data, tmp_path, task="regression", label_column="bpm", sampling_rate=250)["test"]
    assert test["mae"] < 0.4 * test["mean_guess_mae"]
    row = pd.read_csv(tmp_path / "predictions.csv").iloc[0]
    found = load_pipeline(CLASSIFICATION, tmp_path)(signals[int(row["file"].split()[1])], sampling_rate=250)
    assert found == [{"label": "bpm", "score": pytest.approx(row["predicted"], abs=0.01)}]


def test_the_model_remembers_its_lead(tmp_path, capsys):
    """Lead II beats at one rate in all of them, so only aVF tells."""
    pairs = [np.stack([synthetic(10, bpm, seed=i)[0] for bpm in (80, (50, 120)[i % 2])], 1) for i in range(14)]
    data = pd.DataFrame({"array": pairs, "label": ["slow", "fast"] * 7, "leads": [["II", "aVF"]] * 14})
    finetune(data, tmp_path, lead="aVF", sampling_rate=250, batch_size=4)
    assert "Reading lead aVF" in capsys.readouterr().err
    classify = load_pipeline(CLASSIFICATION, tmp_path)
    for pair, label in zip(pairs[:2], ("slow", "fast"), strict=True):
        assert classify(Recording(pair, 250, ["II", "aVF"])) == classify(pair[:, 1], sampling_rate=250)
        assert classify(pair[:, 1], sampling_rate=250)[0]["label"] == label
    with pytest.warns(EcgWarning, match="trained on lead aVF"):
        classify(Recording(pairs[0][:, 0], 250, ["V1"]))


def test_a_long_recording_is_judged_as_a_whole(tmp_path):
    """The label is for 20 fast seconds in four minutes, so the mean of its windows' scores would miss it."""
    signals = [synthetic(240, 60 + i, 100, seed=i)[0] for i in range(16)]
    for i, x in enumerate(signals[::2]):
        x[2000 * i + 1000 :][:2000] = synthetic(20, 150, 100, seed=i)[0]
    data = pd.DataFrame({"array": signals, "label": ["burst", "none"] * 8})
    assert finetune(data, tmp_path, sampling_rate=100, batch_size=2, epochs=6)["test"]["accuracy"] == 1
    classify = load_pipeline(CLASSIFICATION, tmp_path)
    for row in pd.read_csv(tmp_path / "predictions.csv").itertuples():
        scores = {e["label"]: e["score"] for e in classify(signals[int(row.file.split()[1])], sampling_rate=100)}
        assert scores["burst"] == pytest.approx(row.score_burst, abs=1e-4)


def test_beats_from_annotation_files(tmp_path, cli):
    for seed in range(6):
        x, peaks = synthetic(seed=seed)
        for at in peaks[2::4]:
            x[at - 15 : at + 15] *= -1
        symbols = ["V" if i % 4 == 2 else "N" for i in range(len(peaks))]
        path = write_wfdb(tmp_path / "in" / f"r{seed}", x, 250)
        wfdb.wrann(path.stem, "atr", peaks, symbols, write_dir=str(path.parent))
    cli("finetune", path.parent, "--task", "beats", "--output", tmp_path / "out", "--batch-size", 1)
    assert [beat["label"] for beat in load_pipeline(BEATS, tmp_path / "out")(path)] == symbols


def test_waves_follow_the_labellers_habit(tmp_path, cli):
    """These T waves end 60 ms later than the shipped model has them."""
    shipped, rows = load_pipeline(DELINEATION, "waves"), []
    for seed in range(6):
        path = write_wfdb(tmp_path / f"r{seed}", synthetic(10, 55 + seed, seed=seed)[0], 250)
        rows += [wave | {"file": path.name, "end": wave["end"] + 15 * (wave["label"] == "T")} for wave in shipped(path)]
    pd.DataFrame(rows).to_csv(tmp_path / "labels.csv", index=False)
    options = ("--task", "waves", "--output", tmp_path / "out", "--batch-size", 2, "--json")
    test = json.loads(cli("finetune", tmp_path, *options).out)["test"]
    assert test["macro_f1"] > 0.85
    before, after = (
        np.median([wave["end"] - wave["start"] for wave in pipe(path) if wave["label"] == "T"])
        for pipe in (shipped, load_pipeline(DELINEATION, tmp_path / "out"))
    )
    assert after - before == pytest.approx(15, abs=5)
