import numpy as np
import pytest
from transformers import AutoTokenizer

from ecg_lm import EcgError
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training import train_timestep_tokenizer
from tests.helpers import twelve_leads

X = twelve_leads()


@pytest.fixture(scope="module")
def steps():
    return load_tokenizer("timestep-12-lead")


def ids(tokenizer, x, rate=100, **options):
    return tokenizer.encode_recording(x, rate, **options).ids


def test_ids_depend_on_neither_order_nor_batch_nor_history(steps, tmp_path):
    alone, other = steps(X, sampling_rate=100)["input_ids"], twelve_leads(7, seed=1) * 3
    steps.save_pretrained(tmp_path / "before")
    assert steps([other, X], sampling_rate=100)["input_ids"][1] == alone
    steps.save_pretrained(tmp_path / "after")
    assert all(p.read_bytes() == (tmp_path / "after" / p.name).read_bytes() for p in (tmp_path / "before").iterdir())
    assert AutoTokenizer.from_pretrained(tmp_path / "after")(X, sampling_rate=100)["input_ids"] == alone


def test_the_vocabulary_is_open(steps):
    novel = ids(steps, np.random.default_rng(0).normal(size=(500, 12)) / 3)
    assert len(set(novel)) == 500
    assert not set(novel.tolist()) & set(steps.all_special_ids)
    assert steps(steps.decode(novel.tolist()), add_special_tokens=False)["input_ids"] == novel.tolist()


def test_leads_are_ordered_by_name_and_derived(steps):
    latents = steps.to_latents(ids(steps, X))
    for order in (range(11, -1, -1), [0, 1, *range(6, 12)]):
        given = ids(steps, X[:, order], leads=[STANDARD_LEADS[i].swapcase() for i in order])
        np.testing.assert_allclose(steps.to_latents(given), latents, atol=0.2)
    with pytest.raises(EcgError, match="V6"):
        ids(steps, X[:, :11], leads=STANDARD_LEADS[:11])


@pytest.mark.parametrize("scaled", [1000 * X, X / 100, (X - X.mean(0)) / X.std(0)])
def test_values_that_cannot_be_millivolts_are_refused_until_the_unit_is_given(steps, scaled):
    with pytest.raises(EcgError, match="--unit"):
        steps(scaled, sampling_rate=100)
    with pytest.raises(EcgError, match="--unit"):
        train_timestep_tokenizer([scaled], 100)
    assert len(ids(steps, scaled, unit="none")) == len(X)


def test_a_unit_gives_the_size_back(steps):
    np.testing.assert_allclose(
        steps.to_latents(ids(steps, 1000 * X, unit="uV")), steps.to_latents(ids(steps, X)), atol=0.2
    )


def test_any_rate(steps):
    assert len(ids(steps, twelve_leads(rate=500), 500)) == 1000


def test_a_new_autoencoder_rebuilds_negative_voltages_too():
    tokenizer = train_timestep_tokenizer((twelve_leads(seed=i) for i in range(4)), 100, steps=500, latent_size=4)
    rebuilt = tokenizer.to_signal(ids(tokenizer, X))
    assert np.corrcoef(rebuilt.ravel(), (X - X.mean(0)).ravel())[0, 1] > 0.9
    assert rebuilt.min() < -0.3
