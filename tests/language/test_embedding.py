import numpy as np
import pytest
import torch
import transformers

from ecg_lm import EcgError, pretrained
from ecg_lm.applications import embed
from ecg_lm.language.embedding import Embedder
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.tokenization import defaults
from tests.helpers import synthetic, twelve_leads


@pytest.fixture(scope="module")
def pooling():
    embedder = Embedder("base")
    embedder.network.config.summarizes_at_cls = True
    return embedder


def pooler_output(embedder, ids):
    with torch.no_grad():
        return embedder.network(torch.tensor([ids])).pooler_output[0].numpy()


def test_a_model_that_summarizes_gives_its_pooler_output_whatever_else_is_in_the_batch(pooling):
    x, peaks = synthetic(40, rate=100)
    batch = [twelve_leads(), x, {"peaks": peaks, "sampling_rate": 100}]
    expected = [pooler_output(pooling, pooling.tokenizer(item, sampling_rate=100)["input_ids"]) for item in batch]
    np.testing.assert_allclose(pooling(batch, 100), expected, atol=1e-4)


@pytest.mark.parametrize(("beats", "windows"), [(600, 1), (1500, 3)])
def test_over_ten_minutes_give_the_mean_over_windows(pooling, beats, windows):
    times = {"peaks": 20 + 100 * np.arange(beats) + np.arange(beats) % 3, "sampling_rate": 100, "length": 100 * beats}
    first, *ids, last = pooling.tokenizer(times)["input_ids"]
    expected = [pooler_output(pooling, [first, *own, last]) for own in np.reshape(ids, (windows, -1)).tolist()]
    np.testing.assert_allclose(pooling([times])[0], np.mean(expected, axis=0), atol=1e-4)


@pytest.mark.parametrize("name", ["lm", "base"])
def test_a_released_model_gives_the_mean_of_its_last_states(name):
    x = synthetic(10)[0]
    with torch.no_grad():
        ids = load_tokenizer(name)(x, sampling_rate=250, return_tensors="pt")
        states = transformers.AutoModel.from_pretrained(pretrained(name))(**ids).last_hidden_state
    np.testing.assert_allclose(embed(x, 250, model=name), states[0, 1:-1].mean(0), atol=1e-5)


@pytest.mark.parametrize("kind", ["Bert", "Roberta"])
def test_a_stock_masked_model_with_few_positions(kind, tmp_path):
    tokenizer = load_tokenizer("wave-v2")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = getattr(transformers, f"{kind}Config")(
        vocab_size=len(tokenizer), max_position_embeddings=128, pad_token_id=0, **sizes
    )
    getattr(transformers, f"{kind}ForMaskedLM")(config).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    vectors = embed((twelve_leads(seed=seed) for seed in (0, 1, 0)), 100, model=tmp_path)
    assert vectors.shape == (3, 8)
    assert (vectors[0] == vectors[2]).all()
    assert (vectors[0] != vectors[1]).any()


def test_the_default_warns_once(recwarn):
    defaults._warn.cache_clear()
    x = synthetic(10)[0]
    chosen = embed(x, 250, model="lm")
    assert not [w for w in recwarn if w.category is defaults.KeptDefaultWarning]
    assert all((embed(x, 250) == chosen).all() for _ in range(2))
    (warning,) = [w for w in recwarn if w.category is defaults.KeptDefaultWarning]
    assert ("one lead" in str(warning.message), warning.filename) == (True, __file__)


def test_nothing_to_read_is_an_error(pooling):
    with pytest.raises(EcgError, match="no tokens"):
        pooling([{"peaks": [], "sampling_rate": 250}])
    with pytest.raises(EcgError, match="empty"):
        pooling([])
