import json
import shutil

import numpy as np
import pytest
from transformers import AutoTokenizer, pipeline

import ecg_lm
from ecg_lm import EcgError
from ecg_lm.data import load_database
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DELINEATION, load_pipeline
from ecg_lm.recipes.beats import record_confusions
from ecg_lm.training.metrics import auroc, confusion_report
from tests.helpers import ROOT, synthetic, twelve_leads, write_wfdb

X, PEAKS = synthetic()


def test_beats_from_a_mapping_a_path_and_a_batch(toy, tmp_path):
    pipe, recording = (
        pipeline(BEATS, model=ecg_lm.pretrained("beats-v2")),
        {"array": toy, "sampling_rate": 360, "leads": ["II"]},
    )
    beats = pipe(recording)
    assert set(beats[0]) == {"sample", "label", "score"}
    assert [beat["sample"] for beat in beats] == ecg_lm.detect_r_peaks(toy, 360).tolist()
    assert 60 < sum(beat["label"] == "V" for beat in beats) < 130
    short, from_file = pipe([{"array": X, "sampling_rate": 250}, str(write_wfdb(tmp_path / "a", toy, 360))])
    assert {beat["label"] for beat in short} == {"N"}
    assert [beat["label"] for beat in from_file] == [beat["label"] for beat in beats]


def test_rhythm():
    pipe = pipeline(CLASSIFICATION, model=ecg_lm.pretrained("rhythm"))
    regular, irregular = pipe([X, synthetic(bpm=100, irregular=True)[0]], sampling_rate=250)
    assert (regular[0]["label"], irregular[0]["label"]) == ("normal", "af")
    assert sum(entry["score"] for entry in regular) == pytest.approx(1, abs=1e-3)


def test_diagnosis_takes_any_rate_and_names_a_missing_lead():
    pipe = pipeline(CLASSIFICATION, model=ecg_lm.pretrained("diagnosis"))
    slow, fast = (
        {e["label"]: e["score"] for e in pipe(twelve_leads(rate=rate), sampling_rate=rate)} for rate in (250, 500)
    )
    assert set(slow) == {"NORM", "MI", "STTC", "CD", "HYP"}
    assert slow == pytest.approx(fast, abs=0.1)
    with pytest.raises(EcgError, match="V1"):
        pipe(twelve_leads()[:, :6], sampling_rate=100, leads=["I", "II", "III", "aVR", "aVL", "aVF"])


@pytest.mark.parametrize("rate", [128, 500])
def test_waves_have_no_seams(rate):
    (x, peaks), pipe = synthetic(90, rate=rate), pipeline(DELINEATION, model=ecg_lm.pretrained("waves"))
    waves = pipe(x, sampling_rate=rate)
    assert [wave["label"] for wave in waves][: 3 * len(peaks) - 3] == ["P", "QRS", "T"] * (len(peaks) - 1)
    np.testing.assert_allclose([w["peak"] for w in waves if w["label"] == "QRS"], peaks, atol=0.02 * rate)
    medians = pipe.intervals(x, sampling_rate=rate).median()
    assert medians[["pr_ms", "qrs_ms", "qt_ms"]].tolist() == pytest.approx([165, 90, 415], abs=35)


def test_a_clean_second_lead_steadies_the_boundaries_of_a_noisy_one():
    (x, _), pipe = synthetic(40, rate=250), pipeline(DELINEATION, model=ecg_lm.pretrained("waves"))
    leads = np.stack([x + np.random.default_rng(0).normal(0, 0.08, len(x)), x], axis=1)
    alone, pooled = (pipe.intervals(leads, sampling_rate=250, all_leads=flag) for flag in (False, True))
    assert pooled["qt_ms"].std() < 0.8 * alone["qt_ms"].std()


@pytest.mark.filterwarnings("ignore:Lead 1 is flat")
@pytest.mark.parametrize("dead", [0.0, np.nan, "noise"])
def test_an_unreadable_lead_has_no_say_in_the_boundaries(dead):
    (x, _), pipe = synthetic(20, rate=250), pipeline(DELINEATION, model=ecg_lm.pretrained("waves"))
    other = np.random.default_rng(0).normal(size=len(x)) if dead == "noise" else np.full(len(x), dead)
    leads = np.stack([x, other], axis=1)
    assert pipe(leads, sampling_rate=250, all_leads=True) == pipe(x, sampling_rate=250)
    with pytest.raises(EcgError, match="only one"):
        pipe(leads, sampling_rate=250, all_leads=True, lead=0)


def test_another_vocabulary_is_refused():
    with pytest.raises(EcgError, match="another vocabulary"):
        pipeline(BEATS, model=ecg_lm.pretrained("beats-v2"), tokenizer=load_tokenizer("wave-elp"))


@pytest.mark.parametrize("name", ["config.json", "vocabulary.json"])
def test_a_newer_format_is_refused(tmp_path, name):
    path = shutil.copytree(ecg_lm.pretrained("beats-v2"), tmp_path / "copy") / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(EcgError, match="newer"):
        load_pipeline(BEATS, path.parent)


@pytest.mark.parametrize("name", ["config.json", "model.safetensors", "vocabulary.json", "vocabulary.safetensors"])
def test_a_damaged_folder_is_refused(tmp_path, name):
    path = shutil.copytree(ecg_lm.pretrained("beats-v2"), tmp_path / "copy") / name
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(EcgError, match=r"again|damaged|another"):
        load_pipeline(BEATS, path.parent)


def test_fill_mask_knows_whose_turn_it_is():
    path = ROOT / "tests" / "saved" / "v2-stored" / "roformer"
    names = AutoTokenizer.from_pretrained(path).tokenize(X[:3000], sampling_rate=250)
    guesses = pipeline("fill-mask", model=str(path))(" ".join([*names[:25], "[MASK]", *names[26:]]))
    assert guesses[0]["token_str"] == names[25]


def test_unseen_real_beats(data_dir):
    rows = [row for row in load_database("mitdb", split="ds2") if row["record"] in ("221", "232")]
    classes = confusion_report(sum(record_confusions(load_pipeline(BEATS, "beats-v2"), rows).values()), "NSVFQ")[
        "classes"
    ]
    assert min(classes[label]["f1"] for label in "NV") > 0.9
    assert classes["S"]["f1"] > 0.87


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")  # real records have faults
def test_unseen_real_diagnoses(data_dir):
    rows = load_database("ptbxl", split="test", allow_missing=True).select(range(100))
    scores = [
        {e["label"]: e["score"] for e in answer}["NORM"] for answer in load_pipeline(CLASSIFICATION, "diagnosis")(rows)
    ]
    assert auroc(np.array([0 in row["labels"] for row in rows]), np.array(scores)) > 0.85


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")
@pytest.mark.parametrize(("lead", "least"), [(None, 0.9), ("II", 0.85)])
def test_the_default_classifier_reads_one_lead_or_twelve(data_dir, lead, least):
    rows = load_database("ptbxl", split="test", allow_missing=True).select(range(100))
    answers = pipeline(CLASSIFICATION)(rows, lead=lead)
    scores = np.array([{e["label"]: e["score"] for e in answer}["NORM"] for answer in answers])
    normal = np.array([0 in row["labels"] for row in rows])
    assert auroc(normal, scores) > least
    assert scores.mean() == pytest.approx(normal.mean(), abs=0.1)


def test_the_beat_pipeline_follows_a_small_animal():
    beats = load_pipeline(BEATS, "beats-v2")(X, sampling_rate=2000, max_bpm=900)
    np.testing.assert_allclose([beat["sample"] for beat in beats], PEAKS, atol=6)
