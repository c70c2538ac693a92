import numpy as np
import pytest

from ecg_lm.finetuning import explanation
from ecg_lm.finetuning.encoding import Encoding
from ecg_lm.models import build_model
from ecg_lm.training.batches import recording_example
from tests.helpers import synthetic


@pytest.fixture(scope="module")
def tested(tokenizer):
    """Two recordings each of sixty patients."""
    tokens = [tokenizer.encode_recording(synthetic(6, bpm)[0], 250) for bpm in (50, 70, 90)]
    records = [type("Record", (), {"group": f"p{i // 2}"}) for i in range(120)]
    return [Encoding(own, [recording_example(tokens[i % 3], 0)], np.zeros(1), ["0"]) for i, own in enumerate(records)]


@pytest.mark.parametrize("labels", [["slow", "fast"], ["age"]])
def test_the_picture_is_of_a_few_patients_and_names_none(tokenizer, tested, labels):
    ((name, figure),) = explanation.explanation_figures(build_model("cnn", tokenizer, labels), tokenizer, tested)
    words = " ".join(text.get_text() for text in figure.texts)
    assert name == "explanation"
    assert "mean of 12 recordings" in words
    assert "p1" not in words


def test_a_model_of_beats_has_no_picture(tokenizer, tested):
    model = build_model("cnn", tokenizer, ["N", "V"], per_token=True)
    assert not list(explanation.explanation_figures(model, tokenizer, tested))
