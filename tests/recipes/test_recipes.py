import json

import numpy as np
import pytest
from transformers import AutoConfig

from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes import RECIPES, load_recipe

WITHOUT_TORCH = {"wave-v2": ".", "vocabularies": "wave-default", "peaks": None}
OPTIONS = {"waves": {"steps": 6}, "peaks": {"size": 20}}


# `af-onset` is trained whole by the tests of the command line.
@pytest.mark.filterwarnings("ignore::ecg_lm.errors.EcgWarning")
@pytest.mark.parametrize("name", sorted(set(RECIPES) - {"af-onset"}))
def test_every_recipe_takes_a_few_steps(name, few_records, brief, tmp_path, request):
    if name == "text":
        request.getfixturevalue("text_model")
    load_recipe(name).train(tmp_path, few_records, 0, **OPTIONS.get(name, {}))
    if WITHOUT_TORCH.get(name):
        assert "ecg-lm train" in load_tokenizer(tmp_path / WITHOUT_TORCH[name]).vocabulary.training["command"]
        return
    assert name in WITHOUT_TORCH or (brief and np.isfinite(brief).all())
    if name in ("detector", "peaks"):
        record = json.loads((tmp_path / "training.json").read_text())
    else:
        record = AutoConfig.from_pretrained(tmp_path).training_record
    assert record["command"].startswith(f"ecg-lm train {name} ")
    assert list(tmp_path.glob("*.safetensors"))
