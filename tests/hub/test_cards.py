import json

import pytest
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from benchmarks.cards import cards
from ecg_lm import EcgWaveTokenizer
from ecg_lm.hub.cards import folder_card
from ecg_lm.storage import saved_json, shipped_folders
from tests.helpers import synthetic
from tests.hub.metadata import metadata_errors


def shipped_card(name):
    return ModelCard(folder_card(shipped_folders()[name], f"me/{name}"))


def card_of(folder, config, metrics):
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "metrics.json").write_text(json.dumps(metrics))
    text = folder_card(folder, "me/mine")
    assert metadata_errors(text, "model") == []
    return ModelCard(text)


def test_the_hub_takes_every_card_and_each_data_sets_warns_of_identity():
    for path, text in cards().items():
        is_dataset = path.startswith("datasets")
        assert metadata_errors(text, "dataset" if is_dataset else "model") == [], path
        assert "can identify a person" in text or not is_dataset


def test_prose_is_no_id():
    text = shipped_card("beats-v2").content.replace("type: mitdb", "type: mitdb ds2")
    assert any("dataset.type" in error for error in metadata_errors(text, "model"))


def test_a_shipped_model_has_our_licence_and_only_its_own_results():
    translator = shipped_card("translator")
    assert (translator.data.license, translator.data.base_model, translator.data.datasets) == ("apache-2.0", None, None)
    assert all("translator" in result.dataset_name for result in translator.data.eval_results)
    assert "nearby mean pulse" in translator.text
    assert "pip install" in translator.text


@pytest.mark.parametrize(("option", "base"), [("--base MODEL", None), ("--base=me/other", "me/other")])
def test_a_users_model_has_no_licence_and_links_only_to_hub_ids(tmp_path, option, base):
    config = saved_json(shipped_folders()["beats-v2"], "config.json")
    config["training_record"] = {"data": ["the author's own data"], "command": f"ecg-lm finetune FOLDER {option}"}
    report = {"macro_f1": 0.5, "baseline": {"name": "counts", "macro_f1": 0.9}}
    metadata = card_of(tmp_path, config, {"test": report}).data
    (result,) = metadata.eval_results
    assert (metadata.base_model, metadata.license, metadata.pipeline_tag) == (base, None, "ecg-beat-classification")
    assert (result.dataset_type, result.dataset_split, result.metric_value) == ("private", "test", 0.5)
    assert ModelCard(folder_card(tmp_path, "me/mine", license="mit")).data.license == "mit"


@pytest.mark.parametrize("label", ["<img src=x>", "![a](b)", "a`**b**", "a\n# b", "_a_", "www.example.org", "a|b"])
def test_labels_stay_text(tmp_path, label):
    config = {
        "model_type": "ecg_x",
        "architectures": ["XForSequenceClassification"],
        "id2label": {"0": label},
        "leads": [label],
        "covariates": [{"name": label}],
        "training_record": {"command": f"ecg-lm finetune FOLDER --label-column {label}"},
    }
    test = {"f1": 0.5, "classes": {label: {"f1": 0.5}}, "too_few_patients": [label]}
    blocks = MarkdownIt().enable("table").parse(card_of(tmp_path, config, {"test": test}).text)
    parts = [part for block in blocks for part in block.children or ()]
    assert {part.type for part in parts} <= {"text", "code_inline"}
    assert sum(part.content == " ".join(label.split()) for part in parts) == 5


@pytest.mark.parametrize(
    ("config", "call"),
    [
        ({"model_type": "ecg_new", "architectures": ["EcgNewForMaskedLM"]}, "embed(recording"),
        ({"model_type": "ecg_new", "architectures": ["EcgNewForCausalLM"]}, "continue_recording(recording"),
        ({"model_type": "ecg_text", "architectures": ["EcgTextModel"]}, "candidate_labels="),
        ({"model_type": "ecg_context", "architectures": ["EcgContextForTokenClassification"]}, "window-class"),
        (
            {"model_type": "x", "architectures": ["XForSequenceClassification"], "covariates": [{"name": "age"}]},
            "covariates={'age': 0}",
        ),
    ],
)
def test_other_heads_and_scores_need_no_entry(tmp_path, config, call):
    metrics = {
        "ptbxl fold 10": {"probe, 1% of labels": {"macro_auroc": 0.8}, "random encoder": {"macro_auroc": 0.7}},
        "ecgiddb test": {"recall_at_1": 0.9, "people": 43},
        "held-out recordings": {"loss_before": 2.0, "loss_after": 1.5},
        "curve": [3.0, 2.0],
    }
    card = card_of(tmp_path, config, metrics)
    assert call in card.text
    assert "random encoder" in card.text
    found = [(result.dataset_type, result.metric_value) for result in card.data.eval_results]
    assert found == [("ptbxl", 0.8), ("ecgiddb", 0.9), ("private", 1.5)]


def test_a_users_vocabulary_says_what_it_learned_from_and_how_well(tmp_path):
    rows = [
        {
            "array": synthetic(18, 60 + 5 * i, seed=i)[0],
            "sampling_rate": 250,
            "leads": ["II"],
            "patient": f"Ann{i // 2}",
        }
        for i in range(6)
    ]
    mine = EcgWaveTokenizer.train(iter(rows), preset="elp", clusters=3)
    unmeasured = EcgWaveTokenizer.train(rows, preset="elp", clusters=3, held_out=())
    assert mine.vocabulary.fingerprint == unmeasured.vocabulary.fingerprint
    assert "evaluation" not in unmeasured.vocabulary.training

    evaluation = mine.vocabulary.training["evaluation"]
    own, reference = evaluation["own"], evaluation["wave-v2"]
    assert own["beats"] == reference["beats"] > 10
    assert 0 < reference["rebuilding_error"] < 0.4
    assert 0 < own["rebuilding_error"] < 0.6
    assert 3 <= own["tokens_a_second"] <= 4 < reference["tokens_a_second"]
    assert own["bits_a_second"] / own["tokens_a_second"] == pytest.approx(1.585, abs=0.01)  # one of three clusters

    mine.save_pretrained(tmp_path)
    text = folder_card(tmp_path, "me/mine")
    for part in ("| 6 | 3 | 0.030 |", "II (6)", "P 3, QRS 3, T 3", "held-out", "`wave-v2`", "gallery.png", "identify"):
        assert part in text
    assert "not recorded" not in text
    assert not any(b"Ann" in path.read_bytes() for path in tmp_path.glob("*.json"))
