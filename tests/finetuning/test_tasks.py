"""Each task learns, and its result works in its pipeline."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import wfdb
from sklearn.metrics import average_precision_score, roc_auc_score
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ecg_lm import EcgWarning, Recording, pretrained
from ecg_lm.finetuning import finetune
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DELINEATION, EPISODES, load_pipeline
from tests.finetuning.helpers import assert_evaluated_alike
from tests.helpers import synthetic, twelve_leads, write_wfdb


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
    assert_evaluated_alike(tmp_path, data, sampling_rate=250)


def test_the_model_remembers_its_lead(tmp_path, capsys):
    """Lead II beats at one rate in all of them, so only aVF tells."""
    pairs = [np.stack([synthetic(10, bpm, seed=i)[0] for bpm in (80, (50, 120)[i % 2])], 1) for i in range(14)]
    data = pd.DataFrame({"array": pairs, "label": ["slow", "fast"] * 7, "leads": [["II", "aVF"]] * 14})
    finetune(data, tmp_path, lead="aVF", sampling_rate=250, batch_size=4)
    assert "Reading lead aVF" in capsys.readouterr().err
    assert_evaluated_alike(tmp_path, data, sampling_rate=250)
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
    data = pd.DataFrame({"array": signals, "label": ["burst", "none"] * 8, "patient": range(16)})
    assert finetune(data, tmp_path, sampling_rate=100, batch_size=2, epochs=6)["test"]["accuracy"] == 1
    classify = load_pipeline(CLASSIFICATION, tmp_path)
    for row in pd.read_csv(tmp_path / "predictions.csv").itertuples():
        scores = {e["label"]: e["score"] for e in classify(signals[int(row.file.split()[1])], sampling_rate=100)}
        assert scores["burst"] == pytest.approx(row.score_burst, abs=1e-4)


def test_beats_from_annotation_files(tmp_path, cli):
    for seed in range(6):
        x, peaks = synthetic(seed=seed)
        for at in peaks[5::7]:
            x[at - 15 : at + 15] *= -1
        symbols = ["V" if i % 7 == 5 else "N" for i in range(len(peaks))]
        path = write_wfdb(tmp_path / "in" / f"r{seed}", x, 250)
        wfdb.wrann(path.stem, "atr", peaks, symbols, write_dir=str(path.parent))
    cli("finetune", path.parent, "--task", "beats", "--output", tmp_path / "out", "--batch-size", 1)
    found = [beat["label"] for beat in load_pipeline(BEATS, tmp_path / "out")(path)]
    assert np.mean(np.array(found) == symbols) > 0.97
    assert_evaluated_alike(tmp_path / "out", path.parent)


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
    assert_evaluated_alike(tmp_path / "out", tmp_path)


def test_every_lead_is_read(tmp_path, capsys):
    """Only the size of V5 tells the classes apart."""
    signals = [twelve_leads(seed=i) * np.where(np.arange(12) == 10, 1 + 2 * (i % 2), 1) for i in range(20)]
    data = pd.DataFrame({"array": signals, "label": ["usual", "tall"] * 10})
    assert finetune(data, tmp_path, sampling_rate=100)["test"]["accuracy"] == 1
    assert "up to 12 leads" in capsys.readouterr().err
    with pytest.warns(EcgWarning, match="reads only II"):
        assert len(load_pipeline(CLASSIFICATION, tmp_path)(Recording(signals[0][:, 1], 100, ["II"]))) == 2


@pytest.mark.parametrize("source", ["rows", "notes"])
def test_episodes_with_a_new_label(tmp_path, source):
    rows = []
    for seed in range(7):
        x, start = synthetic(60, 60 + 3 * seed, seed=seed)[0], 2500 + 500 * seed
        x[start : start + 5000] = synthetic(60, 60 + 3 * seed, t_height=-0.4, seed=seed)[0][start : start + 5000]
        path = write_wfdb(tmp_path / "in" / f"r{seed}", x, 250)
        notes = {"aux_note": ["(N", "(flipped", "(N"], "write_dir": str(path.parent)}
        wfdb.wrann(path.stem, "atr", np.array([0, start, start + 5000]), ["+"] * 3, **notes)
        rows.append({"file": path.name, "label": "flipped", "start": start, "end": start + 5000})
    labels = pd.DataFrame(rows) if source == "rows" else None
    assert finetune(path.parent, tmp_path / "out", labels=labels, task="episodes")["test"]["macro_f1"] > 0.9
    (found,) = load_pipeline(EPISODES, tmp_path / "out")(path)
    assert found["label"] == "flipped"
    assert (found["start"], found["end"]) == pytest.approx((start, start + 5000), abs=500)
    assert_evaluated_alike(tmp_path / "out", path.parent, labels=labels)


def test_lora_on_base(tmp_path):
    peft, path = pytest.importorskip("peft"), pretrained("base")
    signals, labels = [synthetic(10, bpm)[0] for bpm in (50, 120)], torch.tensor([0, 1])
    batch = AutoTokenizer.from_pretrained(path)(signals, sampling_rate=250, padding=True, return_tensors="pt")
    torch.manual_seed(0)
    config = peft.LoraConfig(task_type="SEQ_CLS", target_modules="all-linear", r=4)
    model = peft.get_peft_model(AutoModelForSequenceClassification.from_pretrained(path, num_labels=2), config)
    optimizer, losses = torch.optim.Adam([p for name, p in model.named_parameters() if "lora_" in name], 3e-3), []
    for _ in range(8):
        losses.append(model(**batch, labels=labels).loss)
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert losses[-1] < losses[0] / 2
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(AutoModelForSequenceClassification.from_pretrained(path), tmp_path)
    expected = model.eval()(**batch).logits
    torch.testing.assert_close(loaded.merge_and_unload()(**batch).logits, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("task", ["beats", "episodes"])
def test_parts_of_beat_times(tmp_path, task):
    """Every fifth beat of the second half is early."""
    early = (np.arange(120) % 5 == 0) & (np.arange(120) >= 60)
    peaks = [np.cumsum(np.where(early, 120, 200 + 4 * i)) for i in range(6)]
    marks = {"beat_labels": [np.where(early, "early", "usual")] * 6}
    if task == "episodes":
        marks = {"rhythm_starts": [[0, own[59]] for own in peaks], "rhythms": [["N", "uneven"]] * 6}
    data = pd.DataFrame({"peaks": peaks, "sampling_rate": 250} | marks)
    assert finetune(data, tmp_path, task=task, epochs=1)["test"]["macro_f1"] > 0.9
    found = load_pipeline(BEATS if task == "beats" else EPISODES, tmp_path)({"peaks": peaks[0], "sampling_rate": 250})
    assert found[-5 if task == "beats" else 0]["label"] in ("early", "uneven")
