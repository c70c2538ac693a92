"""The shipped `text` with the real sentence encoder: its model, its pipeline, `search` and fine-tuning."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from transformers import AutoModel, AutoProcessor, BertConfig, BertModel, pipeline

from ecg_lm import EcgError, Recording, pretrained
from ecg_lm.applications import embed
from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.modeling_text import load_text_tokenizer
from ecg_lm.models.prompts import PromptReader, Prompts, Term
from ecg_lm.pipelines import ZERO_SHOT
from ecg_lm.training.metrics import auroc
from tests.helpers import synthetic, twelve_leads, write_wfdb

SLOW, FAST, AF = (
    Recording(synthetic(10, bpm, irregular=irregular)[0], 250, ["II"])
    for bpm, irregular in ((45, False), (125, False), (100, True))
)
RHYTHMS = ["sinus bradycardia", "sinus tachycardia", "atrial fibrillation"]


@pytest.fixture(scope="module")
def classify(text_model):
    return pipeline(ZERO_SHOT)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for name, recording in {"slow": SLOW, "fast": FAST, "af": AF}.items():
        write_wfdb(folder / name, recording.signal, 250)
    write_wfdb(folder / "twelve", twelve_leads(), 100, STANDARD_LEADS)
    return folder


def test_each_label_is_scored_on_its_own(classify):
    answers = classify([SLOW, FAST, AF], candidate_labels=RHYTHMS)
    assert [answer[0]["label"] for answer in answers] == RHYTHMS
    (alone,) = classify(SLOW, candidate_labels=RHYTHMS[0])
    assert alone["score"] == pytest.approx(answers[0][0]["score"], abs=1e-5)


def test_the_processor_and_model_give_the_pipelines_scores(classify):
    processor, model = (auto.from_pretrained(pretrained("text")) for auto in (AutoProcessor, AutoModel))
    inputs = processor(text=RHYTHMS, recordings=[SLOW, FAST, AF], return_tensors="pt")
    with torch.no_grad():
        output = model(**inputs, return_loss=True)
        torch.testing.assert_close(model.get_ecg_features(**inputs), output.ecg_embeds)
        torch.testing.assert_close(model.get_text_features(**inputs), output.text_embeds)
    assert output.logits_per_ecg.argmax(1).tolist() == [0, 1, 2]
    assert output.loss < np.log(3) / 2
    assert output.logits_per_ecg[0, 0].sigmoid() == pytest.approx(classify(SLOW, RHYTHMS)[0]["score"], abs=1e-3)
    np.testing.assert_allclose(embed(SLOW, model="text"), output.ecg_embeds[0], atol=1e-4)


@pytest.mark.parametrize(
    ("prompt", "query"),
    [
        ("No AF", [[Term("af", True)]]),
        ("AF ruled out.", [[Term("af", True)]]),
        ("sinus rhythm without ST depression", [[Term("sinus rhythm")], [Term("st depression", True)]]),
        ("neither AF nor flutter", [[Term("af", True)], [Term("flutter", True)]]),
        ("no AF or flutter", [[Term("af", True)], [Term("flutter", True)]]),
        ("no flutter or no AF", [[Term("flutter", True), Term("af", True)]]),
        ("AF or not flutter", [[Term("af"), Term("flutter", True)]]),
        ("AF negative", [[Term("af", True)]]),
        ("tachycardia w/o AF", [[Term("tachycardia")], [Term("af", True)]]),
        ("T waves negative", [[Term("t waves negative")]]),
        ("LBBB or RBBB; no AF", [[Term("lbbb"), Term("rbbb")], [Term("af", True)]]),
        ("1st degree AVB", [[Term("1st degree avb")]]),
        ("low QRS voltage in the chest leads", [[Term("low qrs voltage in the chest leads")]]),
        ("LBBB or RBBB", [[Term("lbbb"), Term("rbbb")]]),
        ("left axis deviation and first-degree block", [[Term("left axis deviation")], [Term("first-degree block")]]),
        ("ST and T wave changes", [[Term("st and t wave changes")]]),
        ("non-specific ST-T changes", [[Term("nonspecific st-t changes")]]),
    ],
)
def test_prompts_are_read_as_logic(classify, prompt, query):
    assert PromptReader(classify.model).read(prompt) == query


def test_no_af_does_not_find_af(classify):
    assert classify(AF, "no AF")[0]["score"] < 0.5 < classify(SLOW, "no AF")[0]["score"]


@pytest.mark.parametrize(
    "prompt",
    [
        "AF, flutter or SVT", "no AF, flutter or SVT", "no AF, flutter", "AF and flutter ruled out",
        "AF or flutter ruled out", "LAD and LBBB or RBBB", "not (AF and flutter)", "AF/flutter", "-AF", "AF (-)",
        "r/o AF", "AF neg", "no no AF", "AF or no AF",
    ],
)  # fmt: skip
def test_logic_with_two_readings_is_refused(classify, prompt):
    with pytest.raises(EcgError, match=r"two ways|cannot be read|twice"):
        classify(SLOW, prompt)


def test_a_long_prompt_is_refused_before_any_is_read():
    with pytest.raises(EcgError, match="at most 500"):
        Prompts(None, ["AF", "AF and " * 6000])


def test_the_unit_must_be_known(classify):
    with pytest.raises(EcgError, match="unit="):
        classify(SLOW.signal * 1000, RHYTHMS, sampling_rate=250)
    assert classify(SLOW.signal * 1000, RHYTHMS, sampling_rate=250, unit="uV")[0]["label"] == RHYTHMS[0]


@pytest.mark.parametrize(
    "prompt",
    [
        "Brugada pattern", "hyperkalaemia", "a banana", "sinus rhythm and pericarditis", "ventricular fibrillation",
        "ventricular tachycardia", "junctional rhythm", "heart rate above 150", "PR depression", "AF missing",
        "normal T waves", "atrial pacing",
    ],
)  # fmt: skip
def test_an_unknown_finding_is_refused(classify, prompt):
    with pytest.raises(EcgError, match="nearest known findings are '"):
        classify(SLOW, prompt)


def test_the_general_name_of_known_findings_is_scored(classify):
    scores = {entry["label"]: entry["score"] for entry in classify(SLOW, ["hypertrophy", "sinus bradycardia"])}
    assert scores["hypertrophy"] < scores["sinus bradycardia"]


@pytest.mark.parametrize(
    ("labels", "cause"),
    [(None, "candidate_labels"), ([], "no prompts"), ([" "], "empty"), (["anything that isn't AF"], "negation")],
)
def test_a_bad_prompt_is_refused(classify, labels, cause):
    with pytest.raises(EcgError, match=cause):
        classify(SLOW, labels)


def test_beat_times_are_refused(classify):
    with pytest.raises(EcgError, match="ECG itself"):
        classify({"peaks": np.arange(1, 30) * 200, "sampling_rate": 250}, RHYTHMS)


def test_a_missing_text_model_is_a_clear_error(monkeypatch):
    monkeypatch.delenv("ECG_LM_TEXT_MODEL", raising=False)
    assert embed(SLOW, model="text").shape == (192,)
    with pytest.raises(EcgError, match="ECG_LM_TEXT_MODEL"):
        pipeline(ZERO_SHOT)(SLOW, RHYTHMS)


def test_another_text_model_is_refused(text_model, tmp_path):
    BertModel(BertConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=8)).save_pretrained(tmp_path)
    load_text_tokenizer(text_model).save_pretrained(tmp_path)
    with pytest.raises(EcgError, match="not the text model"):
        pipeline(ZERO_SHOT, text_model=str(tmp_path))(SLOW, RHYTHMS)


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")  # real records have faults
def test_findings_are_found_at_another_hospital(classify, data_dir):
    rows = list(load_database("chapman", split="all"))
    prompts = {"AFIB": "fibrillation of the atria", "ALS": "left axis deviation", "STDD": "ST depression"}
    scores = Prompts(classify.model, list(prompts.values()))(embed(rows, model="text"))
    for acronym, own in zip(prompts, scores.T, strict=True):
        assert auroc([acronym in row["acronyms"] for row in rows], own) > 0.8


def test_a_saved_table_is_searched_as_its_recordings_are(text_model, archive, tmp_path, cli):
    direct = json.loads(cli("search", "sinus bradycardia", archive, "--json").out)
    assert direct[0]["file"].endswith("slow.hea")
    cli("embed", archive, "--model", "text", "--output", tmp_path / "vectors.parquet")
    saved = json.loads(cli("search", "sinus bradycardia", tmp_path / "vectors.parquet", "--json", "--top", 2).out)
    assert saved == [match | {"score": pytest.approx(match["score"], abs=1e-4)} for match in direct[:2]]


def test_a_flat_recording_is_never_ranked(text_model, archive, tmp_path, cli):
    flat = write_wfdb(tmp_path / "flat", np.zeros((1000, 12)), 100, STANDARD_LEADS)
    printed = cli("search", "left ventricular hypertrophy", archive, flat, "--json", status=1)
    assert len(json.loads(printed.out)) == 4
    assert "flat.hea" in printed.err
    assert "flat.hea" not in printed.out


def test_a_search_by_example_needs_no_text_model(archive, tmp_path, cli, monkeypatch):
    monkeypatch.delenv("ECG_LM_TEXT_MODEL", raising=False)
    like = write_wfdb(tmp_path / "like", synthetic(10, 120, seed=5)[0], 250)
    assert cli("search", "--like", like, archive).out.splitlines()[0].endswith("fast.hea")


def test_another_models_vectors_are_refused(archive, tmp_path, cli):
    cli("embed", archive, "--model", "base-v2", "--output", tmp_path / "vectors.csv")
    assert "do not compare" in cli("search", "AF", tmp_path / "vectors.csv", status=1).err


def test_the_page_keeps_prompts_and_names_as_text(text_model, archive, tmp_path, cli):
    file = tmp_path / "<img src=x>.csv"
    pd.DataFrame({"time": np.arange(2500) / 250, "II": SLOW.signal[:, 0]}).to_csv(file, index=False)
    cli("search", "AF & bradycardia", archive / "twelve.hea", file, "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "AF &amp; bradycardia" in page
    assert page.count("<svg") == 2
    assert "<img" not in page


@pytest.fixture
def reports(labelled_folder):
    table = pd.read_csv(labelled_folder / "labels.csv")
    words = {"slow": "Tortoise pattern. Stable.", "fast": "Hare pattern. Stable."}
    return table.assign(report=table["label"].map(words)).drop(columns="label")


def test_a_users_reports_teach_new_words_and_keep_the_old(text_model, labelled_folder, reports, tmp_path, monkeypatch):
    monkeypatch.delenv("ECG_LM_TEXT_MODEL")
    metrics = finetune(labelled_folder, tmp_path, labels=reports, task="text", text_model=text_model)
    assert metrics["test"]["recall_at_1"] == 1
    assert text_model not in (tmp_path / "config.json").read_text(encoding="utf-8")
    assert "candidate_labels" in (tmp_path / "README.md").read_text(encoding="utf-8")
    assert isinstance(AutoProcessor.from_pretrained(tmp_path), type(AutoProcessor.from_pretrained(pretrained("text"))))
    tuned = pipeline(ZERO_SHOT, model=str(tmp_path), text_model=text_model)
    answers = tuned([SLOW, FAST], ["tortoise pattern", "hare pattern"])
    assert [answer[0]["label"] for answer in answers] == ["tortoise pattern", "hare pattern"]
    assert [answer[0]["label"] for answer in tuned([SLOW, FAST, AF], RHYTHMS)] == RHYTHMS


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda table: table.assign(report=table["report"].mask(table.index == 3)), {}, "r3.hea has none"),
        (lambda table: table.assign(report="Normal."), {}, "reports that differ"),
        (lambda table: table.rename(columns={"report": "remarks"}), {}, "--label-column"),
        (lambda table: table, {"base": "waves"}, "cannot learn words"),
        (lambda table: table, {"folds": 3}, "not text"),
    ],
)
def test_bad_reports_stop_before_training(text_model, labelled_folder, reports, tmp_path, change, options, cause):
    with pytest.raises(EcgError, match=cause):
        finetune(labelled_folder, tmp_path / "out", labels=change(reports), task="text", **options)
    assert not (tmp_path / "out").exists()
