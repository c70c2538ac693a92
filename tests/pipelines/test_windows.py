import pytest
from transformers import pipeline

from ecg_lm import EcgError
from ecg_lm.models import build_model
from ecg_lm.pipelines import WINDOWS
from tests.helpers import synthetic


@pytest.mark.parametrize("name", ["night.png", "night.pdf"])
def test_a_picture_replaces_only_an_earlier_one(tokenizer, tmp_path, name):
    pipe = pipeline(WINDOWS, model=build_model("context", tokenizer, "ab", per_token=True), tokenizer=tokenizer)
    times, path = {"peaks": synthetic(70)[1], "sampling_rate": 250}, tmp_path / name
    path.write_text("mine")
    with pytest.raises(EcgError, match="overwrite"):
        pipe(times, plot=path)
    assert path.read_text() == "mine"
    assert pipe(times, plot=path, overwrite=True) == pipe(times, plot=path)
