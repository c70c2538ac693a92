"""A LoRA adapter in `pipeline`."""

from functools import partial

import pytest
import torch
import transformers
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

from ecg_lm import EcgError, pretrained
from tests.helpers import synthetic

X = synthetic(10)[0]


@pytest.mark.parametrize(("name", "labels"), [("base", 2), ("base-v2", 2), ("base-v2", 3)])
def test_an_adapters_folder_scores_as_the_model_that_saved_it(tmp_path, name, labels):
    peft, path = pytest.importorskip("peft"), pretrained(name)
    config = peft.LoraConfig(task_type="SEQ_CLS", target_modules="all-linear", r=2, init_lora_weights=False)
    model = peft.get_peft_model(AutoModelForSequenceClassification.from_pretrained(path, num_labels=labels), config)
    model.eval().save_pretrained(tmp_path)
    tokenizer = AutoTokenizer.from_pretrained(path)
    with torch.no_grad():
        expected = model(**tokenizer(X, sampling_rate=250, return_tensors="pt")).logits.softmax(-1)[0].tolist()
    from_folder = partial(pipeline, "ecg-classification", model=str(tmp_path), model_kwargs={"num_labels": labels})
    if not transformers.__version__.startswith("5.0."):
        saved = from_folder()
    else:  # it cannot read the folder, so the error's advice must work
        with pytest.raises(ValueError, match=r"peft\.PeftModel"):
            from_folder()
        start = AutoModelForSequenceClassification.from_pretrained(path, num_labels=labels)
        adapted = peft.PeftModel.from_pretrained(start, tmp_path)
        saved = pipeline("ecg-classification", model=adapted, tokenizer=tokenizer)
    for classify in (saved, pipeline("ecg-classification", model=model, tokenizer=tokenizer)):
        scores = sorted(classify(X, sampling_rate=250), key=lambda entry: entry["label"])
        assert [entry["score"] for entry in scores] == pytest.approx(expected, abs=1e-4)


def test_an_adapter_without_a_head_is_refused():
    peft, path = pytest.importorskip("peft"), pretrained("base")
    model = AutoModelForSequenceClassification.from_pretrained(path)
    model.add_adapter(peft.LoraConfig(target_modules="all-linear", r=2))
    with pytest.raises(EcgError, match="not trained"):
        pipeline("ecg-classification", model=model, tokenizer=AutoTokenizer.from_pretrained(path))
