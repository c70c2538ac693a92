"""A LoRA adapter in `pipeline`."""

from contextlib import chdir
from functools import partial

import pytest
import torch
import transformers
from huggingface_hub import ModelCard
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

from ecg_lm import EcgError, EcgWarning, pretrained
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.storage import ADAPTED_CONFIG, PACKAGE, saved_json, write_json
from tests.helpers import synthetic

X = synthetic(10)[0]


def adapted(name, **options):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(task_type="SEQ_CLS", target_modules="all-linear", r=2, init_lora_weights=False)
    start = AutoModelForSequenceClassification.from_pretrained(
        pretrained(name), ignore_mismatched_sizes=True, **options
    )
    return peft.get_peft_model(start, config).eval()


@pytest.mark.parametrize(("name", "labels"), [("base", "ab"), ("base-v2", "cab"), ("statements", "ba")])
def test_an_adapters_folder_scores_as_the_model_that_saved_it(tmp_path, name, labels):
    model = adapted(name, id2label=dict(enumerate(labels)), problem_type="multi_label_classification")
    model.save_pretrained(tmp_path)
    assert not any(str(PACKAGE).encode() in file.read_bytes() for file in tmp_path.iterdir())
    assert ModelCard.load(tmp_path / "README.md").data.base_model is None
    tokenizer = AutoTokenizer.from_pretrained(pretrained(name))
    with torch.no_grad():
        expected = model(**tokenizer(X, sampling_rate=250, return_tensors="pt")).logits.sigmoid()[0].tolist()
    ways = [load_pipeline(CLASSIFICATION, tmp_path), pipeline(CLASSIFICATION, model=model, tokenizer=tokenizer)]
    from_folder = partial(pipeline, CLASSIFICATION, model=str(tmp_path))
    if not transformers.__version__.startswith("5.0."):
        with chdir(tmp_path):
            ways.append(from_folder())
    else:  # it cannot read the folder
        with pytest.raises(ValueError, match=r"peft\.PeftModel"):
            from_folder()
    for classify in ways:
        scores = {entry["label"]: entry["score"] for entry in classify(X, sampling_rate=250)}
        assert scores == pytest.approx(dict(zip(labels, expected, strict=True)), abs=1e-4)


def test_an_adapter_is_not_put_on_other_weights_in_silence(tmp_path):
    adapted("rhythm").save_pretrained(tmp_path)
    write_json(tmp_path / ADAPTED_CONFIG, saved_json(tmp_path, ADAPTED_CONFIG) | {"checksum": "of an earlier release"})
    with pytest.raises(EcgError, match="other weights"):
        load_pipeline(CLASSIFICATION, tmp_path)
    (tmp_path / ADAPTED_CONFIG).unlink()  # as 0.3 saved it
    with pytest.warns(EcgWarning, match="trained again"):
        load_pipeline(CLASSIFICATION, tmp_path)


def test_an_adapter_without_a_head_is_refused():
    peft, path = pytest.importorskip("peft"), pretrained("base")
    model = AutoModelForSequenceClassification.from_pretrained(path)
    model.add_adapter(peft.LoraConfig(target_modules="all-linear", r=2))
    with pytest.raises(EcgError, match="not trained"):
        pipeline("ecg-classification", model=model, tokenizer=AutoTokenizer.from_pretrained(path))
