import numpy as np
import pytest
import torch
import transformers

from ecg_lm import EcgError, EcgWarning, pretrained
from ecg_lm.analysis.embedding import Embedder
from ecg_lm.applications import embed
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import ROOT, synthetic, twelve_leads


@pytest.fixture(scope="module")
def pooling():
    return Embedder("base-v2")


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


@pytest.mark.parametrize("name", [ROOT / "tests" / "saved" / "v2-stored" / "roformer", pretrained("base")])
def test_any_other_model_gives_the_mean_of_its_last_states(name):
    x = synthetic(10)[0]
    with torch.no_grad():
        ids = load_tokenizer(name)(x, sampling_rate=250, return_tensors="pt")
        states = transformers.AutoModel.from_pretrained(name)(**ids).last_hidden_state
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


def test_the_default_is_base_v2(pooling):
    assert (embed(twelve_leads(), 100) == pooling([twelve_leads()], 100)[0]).all()


@pytest.mark.parametrize("name", ["base-v2", "text", "diagnosis"])
@pytest.mark.parametrize("level", [0.0, 0.3, np.nan])
def test_a_flat_recording_has_no_vector(name, level):
    with pytest.raises(EcgError, match="flat"):
        embed(np.full((1000, 12), level), 100, model=name)


def test_nor_has_the_last_bit_of_a_dead_lead(pooling):
    batch = [synthetic(10)[0], np.random.default_rng(0).integers(0, 2, 2500) * 0.005]
    with pytest.raises(EcgError, match="No beats"):
        pooling(batch[1], 250)
    with pytest.warns(EcgWarning, match="Recording 2: No beats"):
        vectors = pooling(batch, 250)
    np.testing.assert_allclose(vectors[0], pooling(batch[0], 250), atol=1e-4)
    assert np.isnan(vectors[1]).all()


def test_clean_time_without_beats_has_a_vector_but_no_words(pooling):
    seconds = np.arange(2500) / 250
    fibrillation = 0.7 * np.sin(30 * seconds + np.sin(3 * seconds))
    assert np.isfinite(pooling([fibrillation], 250)).all()
    with pytest.raises(EcgError, match="No beats"):
        embed(fibrillation, 250, model="text")


def test_the_unit_must_be_known(pooling):
    x = twelve_leads()
    with pytest.raises(EcgError, match="unit="):
        embed(x * 1000, 100)
    np.testing.assert_allclose(embed(x * 1000, 100, unit="uV"), pooling([x], 100)[0], atol=1e-3)
    np.testing.assert_allclose(*pooling([x * 1000, x], 100, unit="none"), atol=1e-3)


def test_a_dead_lead_is_reported(pooling):
    with pytest.warns(EcgWarning, match="V3 is flat"):
        pooling([twelve_leads() * (np.arange(12) != 8)], 100)


def test_nothing_to_read_is_an_error(pooling):
    with pytest.raises(EcgError, match="no tokens"):
        pooling([{"peaks": [], "sampling_rate": 250}])
    with pytest.raises(EcgError, match="empty"):
        pooling([])
