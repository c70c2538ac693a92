"""A label for each window of a long recording."""

import json

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoModel, AutoModelForTokenClassification, AutoTokenizer, pipeline

from ecg_lm import EcgError, EcgWarning
from ecg_lm.errors import Problems
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.data import check_recordings, read_labels
from ecg_lm.finetuning.layouts import load_table
from ecg_lm.finetuning.records import Reading
from ecg_lm.pipelines import WINDOWS, load_pipeline
from ecg_lm.pipelines.windows import has_enough_beats, window_grid
from tests.finetuning.helpers import assert_evaluated_alike
from tests.helpers import synthetic

RATE, MINUTES = 100, 40


def night(seed):
    """Beats and each minute's label. The heart rate swings in the minute after each `A`, so only context tells."""
    rng = np.random.default_rng(seed)
    labels, times = rng.choice(["A", "N"], MINUTES), [0.5]
    while times[-1] < 60 * MINUTES - 2:
        swings = times[-1] >= 60 and labels[int(times[-1] // 60) - 1] == "A"
        times.append(times[-1] + 0.8 + 0.03 * seed + 0.08 * swings * np.sin(times[-1]) + rng.normal(0, 0.01))
    return np.rint(np.array(times) * RATE).astype(int), labels


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """As Apnea-ECG keeps them, with no signal."""
    folder = tmp_path_factory.mktemp("nights")
    for seed in range(8):
        peaks, labels = night(seed)
        (folder / f"n{seed}.hea").write_text(f"n{seed} 0 {RATE} {MINUTES * 60 * RATE}\n")
        wfdb.wrann(f"n{seed}", "qrs", peaks, ["N"] * len(peaks), write_dir=str(folder))
        wfdb.wrann(f"n{seed}", "apn", np.arange(MINUTES) * 60 * RATE, list(labels), write_dir=str(folder))
    return folder


@pytest.fixture(scope="module")
def model(nights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    finetune(nights, folder, task="windows", annotations="apn")
    return folder


def windows_of(data, labels=None, extension=None, seconds=None):
    table = load_table(data, labels, {}, False, problems := Problems())
    labelled = read_labels(table, "windows", Reading(), problems, extension)
    check_recordings(labelled, problems, seconds)
    problems.raise_any()
    length = labelled.window_seconds
    return length, (labelled.records[0].marks / labelled.records[0].rate).tolist(), labelled.records[0].labels


def spans(*rows):
    return pd.DataFrame(rows, columns=["start_s", "end_s", "label"]).assign(file="n0.qrs")


def test_a_window_is_judged_by_the_minutes_around_it(model, nights):
    test = json.loads((model / "metrics.json").read_bytes())["test"]
    assert test["kappa"] > 0.8
    assert test["nights"]["mae"] < 0.1
    assert "trees" in test["baseline"]["name"]
    classify, table = pipeline(WINDOWS, model=str(model)), pd.read_csv(model / "predictions.csv")
    assert (classify.model.config.window_seconds, classify.model.config.context_seconds >= 60) == (60, True)
    name, rows = next(iter(table.groupby("file")))
    found = classify({"peaks": night(int(name[1]))[0], "sampling_rate": RATE})
    assert [(w["start"], w["label"]) for w in found] == list(zip(rows["start"], rows["predicted"], strict=True))
    assert [w["scores"]["A"] for w in found] == pytest.approx(rows["score_A"].tolist(), abs=1e-4)
    assert pd.read_csv(model / "nights.csv")["share_A"][0] == pytest.approx((rows["label"] == "A").mean())


def test_evaluate_gives_the_same_windows(model, nights):
    assert "nights" in assert_evaluated_alike(model, nights, annotations="apn")["test"]


def test_a_window_with_too_few_beats_has_no_label(model):
    classify, (peaks, _) = load_pipeline(WINDOWS, model), night(9)
    found = classify({"peaks": peaks[(peaks < 61_500) | (peaks > 78_000)], "sampling_rate": RATE})
    assert [i for i, window in enumerate(found) if window["label"] is None] == [10, 11, 12]
    assert (found[10]["score"], found[10]["scores"]) == (None, {})
    with pytest.warns(EcgWarning, match="none has a label"):
        assert classify({"peaks": [10, 90, 170], "sampling_rate": RATE})[0]["label"] is None
    assert classify(synthetic(60)[0], sampling_rate=250)[0]["label"] in ("A", "N")


def test_the_auto_classes_read_ids_alone_whatever_the_padding(model):
    tokenizer, classifier = AutoTokenizer.from_pretrained(model), AutoModelForTokenClassification.from_pretrained(model)
    peaks = [night(0)[0][:300], night(1)[0][:200]]
    batch = tokenizer(peaks=peaks, sampling_rate=RATE, padding=True, return_tensors="pt")
    alone = classifier(**tokenizer(peaks=peaks[1], sampling_rate=RATE, return_tensors="pt")).logits[0]
    torch.testing.assert_close(classifier(**batch).logits[1, : len(alone)], alone, atol=1e-4, rtol=1e-4)
    assert AutoModel.from_pretrained(model)(**batch).last_hidden_state.shape[:2] == batch["input_ids"].shape


def test_classify_gives_a_row_a_window_and_a_picture(model, nights, tmp_path, cli):
    cli("classify", nights / "n0.qrs", "--model", model, "--output", tmp_path / "night.csv")
    table = pd.read_csv(tmp_path / "night.csv")
    assert table["start_s"].tolist() == list(range(0, 60 * MINUTES, 60))
    assert (table["label"] == night(0)[1]).mean() > 0.9
    assert (tmp_path / "night.png").stat().st_size > 10_000


def test_signals_with_a_context_of_the_users_choice(tmp_path):
    """Only the T wave tells."""
    rows = []
    for seed in range(6):
        x, flipped = (synthetic(100, 60 + seed, RATE, height, seed=seed)[0] for height in (0.3, -0.3))
        start = 20 + 10 * (seed % 3)
        x[start * RATE : (start + 40) * RATE] = flipped[start * RATE : (start + 40) * RATE]
        np.save(tmp_path / f"r{seed}.npy", x)
        edges = [(0, start, "up"), (start, start + 40, "down"), (start + 40, 100, "up")]
        rows.append(spans(*edges).assign(file=f"r{seed}.npy"))
    options = {"task": "windows", "sampling_rate": RATE, "window_seconds": 10, "context_seconds": 0}
    assert finetune(tmp_path, tmp_path / "out", labels=pd.concat(rows), **options)["test"]["accuracy"] == 1
    classify = load_pipeline(WINDOWS, tmp_path / "out")
    assert [w["label"] for w in classify(x, sampling_rate=RATE)] == ["up"] * 4 + ["down"] * 4 + ["up"] * 2
    with pytest.raises(EcgError, match="learned from signals"):
        classify({"peaks": night(0)[0], "sampling_rate": RATE})


def test_spans_become_windows(nights):
    assert windows_of(nights, spans((5, 25, "a"), (45, 65, "b"))) == (20, [[5, 25], [45, 65]], ["a", "b"])
    long = spans((0, 50, "a"), (50, 97.5, "b"), (97.5, 130, "a"))
    assert windows_of(nights, long) == (30, [[0, 30], [30, 60], [60, 90], [90, 120]], ["a", "a", "b", "a"])
    assert windows_of(nights, extension="apn", seconds=120)[1][:2] == [[0, 120], [120, 240]]
    row = {"peaks": night(0)[0], "sampling_rate": RATE, "rhythm_starts": [0, 4000], "rhythms": ["N", "AFIB"]}
    assert windows_of(pd.DataFrame([row]))[2][:3] == ["N", "AFIB", "AFIB"]


def test_a_hypnogram(tmp_path):
    signal = edfio.EdfSignal(synthetic(150, rate=RATE)[0], RATE, label="ECG", physical_dimension="mV")
    edfio.Edf([signal]).write(tmp_path / "SC4001E0-PSG.edf")
    notes = [(0, 60, "Sleep stage W"), (60, 30, "Sleep stage 2"), (70, 12, "Arousal"), (90, 30, "Sleep stage R")]
    notes += [(120, 900, "Sleep stage ?")]
    edfio.Edf([], annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(tmp_path / "SC4001EC-Hypnogram.edf")
    length, _, labels = windows_of(tmp_path)
    assert (length, [label[-1] for label in labels]) == (30, list("WW2R"))


def test_labels_that_cannot_be_right(nights):
    with pytest.raises(EcgError, match="At 50 s it is both 'a' and 'b'"):
        windows_of(nights, spans((0, 60, "a"), (50, 110, "b")))
    with pytest.raises(EcgError, match="look like seconds"):
        windows_of(nights, spans((0, 60, "a"), (60, 120, "b")).rename(columns={"start_s": "start", "end_s": "end"}))
    with pytest.raises(EcgError, match="has labels until 60000 s"):
        windows_of(nights, spans((0, 30_000, "a"), (30_000, 60_000, "b")))
    with pytest.warns(EcgWarning, match="beyond its end"):
        assert len(windows_of(nights, spans(*[(at, at + 60, "a") for at in range(0, 2700, 60)]))[1]) == MINUTES
    with pytest.raises(EcgError, match="neither rhythm notes nor a label for each window"):
        windows_of(nights, extension="qrs")


@given(st.sets(st.integers(0, 999), max_size=20))
def test_coverage_by_beats(beats):
    peaks, grid = np.array(sorted(beats), int) * 2, window_grid(2000, 250)
    near = (np.abs(np.arange(2000)[:, None] + 0.5 - peaks) < 20).any(axis=1).reshape(-1, 250).mean(axis=1)
    assert has_enough_beats(peaks, grid, 20).tolist() == (near >= 0.5).tolist()
