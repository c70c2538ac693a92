"""Learning a wave vocabulary, and saving it without losing another."""

import json

import numpy as np
import pytest
from transformers import AutoTokenizer, PreTrainedTokenizer

from ecg_lm import EcgError, EcgWaveTokenizer
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic

X, _ = synthetic(20)
V2, ELP = load_tokenizer("wave-v2"), load_tokenizer("wave-elp")


def train(toy, **options):
    return EcgWaveTokenizer.train(iter(np.split(toy[:43200], 4)), 360, **({"clusters": 6} | options))


def test_a_seed_fixes_the_vocabulary(toy):
    first, again, other = (train(toy, seed=seed).vocabulary.fingerprint for seed in (1, 1, 2))
    assert first == again != other


def test_the_default_has_the_shipped_fields_and_needs_little_data():
    mine = EcgWaveTokenizer.train([X], 250)
    assert mine.vocabulary.settings == V2.vocabulary.settings
    assert 2 < len(mine.codebooks["QRS"]) < 128


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "elp", "peak_method": "consensus"},
        {"clustering": "spectral"},
        {"clustering": "agglomerative"},
        {"clusters": "elbow"},
        {"preset": "elp", "denoise": True, "shared": False, "points": (8, 16, 12)},
    ],
    ids=str,
)
def test_saved_settings_give_the_same_ids(toy, tmp_path, options):
    tokenizer = train(toy, **options)
    tokenizer.save_pretrained(tmp_path)
    loaded, ids = AutoTokenizer.from_pretrained(tmp_path), tokenizer(toy[:7200], sampling_rate=360)["input_ids"]
    assert isinstance(loaded, PreTrainedTokenizer)
    assert loaded(toy[:7200], sampling_rate=360)["input_ids"] == ids
    assert len(set(ids)) > 4
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".safetensors", ".py"}


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"preset": "default"}, "Leave the preset out"),
        ({"preset": "compact"}, "Leave the preset out"),
        ({"preset": "timing"}, "Leave the preset out"),
        ({"segmenter": "waves"}, "Leave out segmenter"),
        ({"preset": "elp", "peak_method": "first"}, "Leave the method out"),
    ],
)
def test_what_is_no_longer_learned_names_the_fix(options, fix):
    with pytest.raises(EcgError, match=fix):
        EcgWaveTokenizer.train([X], 250, **options)


def test_values_of_doubtful_unit_are_not_learned_from():
    with pytest.raises(EcgError, match=r"Recording 2: .*--unit"):
        EcgWaveTokenizer.train([X, 1000 * X], 250)
    stated, plain = (EcgWaveTokenizer.train([x], 250, unit=unit) for x, unit in ((1000 * X, "uV"), (X, None)))
    np.testing.assert_allclose(stated.codebooks["QRS"], plain.codebooks["QRS"], atol=1e-3)


def fingerprint(folder):
    return load_tokenizer(folder).vocabulary.fingerprint


@pytest.mark.parametrize("model_of", [None, ELP, V2], ids=["no model", "the earlier's", "the new one's"])
def test_saving_keeps_an_earlier_vocabulary_with_its_model(tmp_path, model_of):
    ELP.save_pretrained(tmp_path)
    if model_of is not None:
        config = {"format_version": 2, "vocabulary": model_of.vocabulary.fingerprint}
        (tmp_path / "config.json").write_text(json.dumps(config))
    V2.save_pretrained(tmp_path)
    V2.save_pretrained(tmp_path)
    (earlier,) = tmp_path.glob("earlier-*")
    assert [(folder / "config.json").exists() for folder in (earlier, tmp_path)] == [model_of is ELP, model_of is V2]
    for config in tmp_path.rglob("config.json"):
        config.unlink()
    assert (fingerprint(earlier), fingerprint(tmp_path)) == (ELP.vocabulary.fingerprint, V2.vocabulary.fingerprint)


def test_another_librarys_tokenizer_is_replaced_only_on_request(tmp_path):
    theirs = tmp_path / "tokenizer_config.json"
    theirs.write_text("{}")
    with pytest.raises(EcgError, match="overwrite"):
        V2.save_pretrained(tmp_path)
    assert theirs.read_text() == "{}"
    V2.save_pretrained(tmp_path, overwrite=True)
    assert fingerprint(tmp_path) == V2.vocabulary.fingerprint
