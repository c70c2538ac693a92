from importlib import import_module

import pytest
import torch
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoProcessor,
)

from ecg_lm import EcgError, pretrained
from ecg_lm.models import EcgTaeConfig, EcgTaeModel, build_model
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic, twelve_leads

WAVE = [
    ("cnn", "default"),
    ("cnn", "elp"),
    ("cnn", "elp_af"),
    ("cnn", "elp_beat"),
    ("bilstm", "default"),
    ("bilstm", "elp"),
    ("bilstm_attention", "default"),
    ("bilstm_attention", "elp"),
]
FEATURES = [(family, preset) for family in ("mlp", "feature_cnn") for preset in ("default", "paper")]
CASES = [
    *((family, "default", "wave-v2", per_token) for family in ("encoder", "encoder_v2") for per_token in (False, True)),
    *((family, preset, "wave-v2", per_token) for family, preset in WAVE for per_token in (False, True)),
    *((family, preset, "wave-v2", False) for family, preset in FEATURES),
    *(("clsa", preset, "timestep-12-lead", False) for preset in ("default", "paper")),
    *(("segmenter", preset, "timestep-one-lead", True) for preset in ("default", "paper")),
]


def inputs(vocabulary):
    tokenizer = load_tokenizer(vocabulary)
    x = twelve_leads(3) if "12" in vocabulary else synthetic(12 if "wave" in vocabulary else 1, rate=100)[0]
    return tokenizer, [x, x[: len(x) * 2 // 3 + 1]]


@pytest.mark.parametrize(("family", "preset", "vocabulary", "per_token"), CASES)
def test_learning_saving_and_padding(tmp_path, family, preset, vocabulary, per_token):
    tokenizer, signals = inputs(vocabulary)
    model = build_model(family, tokenizer, "abc", per_token=per_token, preset=preset).train()
    batch = tokenizer(signals, sampling_rate=100, padding=True, return_tensors="pt")
    model(**batch, labels=batch["attention_mask"] * 101 - 100 if per_token else torch.tensor([0, 2])).loss.backward()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)
    assert sum(p.grad is not None and bool(p.grad.any()) for p in model.parameters()) > 2

    logits = model.eval()(**batch).logits
    alone = model(**tokenizer(signals[1], sampling_rate=100, return_tensors="pt")).logits[0]
    torch.testing.assert_close(logits[1, : len(alone)], alone, atol=1e-4, rtol=1e-4)

    model.save_pretrained(tmp_path)
    auto = AutoModelForTokenClassification if per_token else AutoModelForSequenceClassification
    torch.testing.assert_close(auto.from_pretrained(tmp_path)(**batch).logits, logits)
    assert len(AutoModel.from_pretrained(tmp_path)(**batch).last_hidden_state) == 2


def test_several_labels_and_attention():
    tokenizer, signals = inputs("wave-v2")
    model = build_model("bilstm_attention", tokenizer, "abc", multi_label=True).eval()
    batch, labels = tokenizer(signals, sampling_rate=100, padding=True, return_tensors="pt"), torch.eye(3)[:2]
    output = model(**batch, labels=labels, output_attentions=True)
    torch.testing.assert_close(output.loss, torch.nn.functional.binary_cross_entropy_with_logits(output.logits, labels))
    weights = output.attentions[-1].mean(1)
    torch.testing.assert_close(weights.sum(-1), torch.ones(2))
    assert not weights[batch["attention_mask"] == 0].any()


@pytest.mark.parametrize("family", ["cnn", "bilstm", "bilstm_attention"])
@pytest.mark.parametrize(("separates", "size"), [(True, 96), (True, 16), (False, 96)])
def test_the_papers_networks_tell_leads_apart(tokenizer, family, separates, size):
    ids = tokenizer(twelve_leads(4), sampling_rate=100, return_tensors="pt")["input_ids"]
    first, second = tokenizer.convert_tokens_to_ids(["LEAD_V3", "LEAD_aVR"])
    swapped = torch.where(ids == first, second, torch.where(ids == second, first, ids))
    changes = {"embedding_size": size} | ({} if separates else {"separates_leads": False})
    model = build_model(family, tokenizer, "ab", **changes).eval().double()
    assert ((model(ids).logits - model(swapped).logits).abs().max() > 1e-9) == separates


def test_the_four_layer_cnn_reads_the_papers_sixty_features(tokenizer):
    assert build_model("feature_cnn", tokenizer, "ab", preset="paper").config.num_features == 60


def test_a_model_refuses_the_other_kind_of_tokenizer(tokenizer):
    with pytest.raises(EcgError, match="okenizer"):
        build_model("clsa", tokenizer, "ab")


@pytest.mark.parametrize(("family", "preset", "vocabulary", "per_token"), [c for c in CASES if c[1] == "default"])
def test_embeddings_hooks_and_hidden_states(family, preset, vocabulary, per_token):
    tokenizer, signals = inputs(vocabulary)
    model = build_model(family, tokenizer, "abc", per_token=per_token).eval()
    batch = tokenizer(signals, sampling_rate=100, padding=True, return_tensors="pt")
    logits, vectors = model(**batch).logits, model.get_input_embeddings()(batch["input_ids"]).detach().requires_grad_()
    output = model(inputs_embeds=vectors, attention_mask=batch["attention_mask"], output_hidden_states=True)
    torch.testing.assert_close(output.logits, logits, atol=1e-5, rtol=1e-4)
    assert all(states.shape[:2] == batch["input_ids"].shape for states in output.hidden_states)
    torch.testing.assert_close(output.hidden_states[-1], model.base_model(**batch).last_hidden_state, atol=1e-4, rtol=0)
    output.logits.sum().backward()
    assert vectors.grad.isfinite().all()
    assert vectors.grad.any()

    model.get_input_embeddings().register_forward_hook(lambda module, ids, made: made * 0.5)
    torch.testing.assert_close(model(**batch).logits, model(**batch, inputs_embeds=vectors * 0.5).logits)


@pytest.mark.parametrize("family", ["mlp", "feature_cnn"])
def test_features_are_standardised_from_the_first_step(family):
    tokenizer = load_tokenizer("wave-v2")
    signals = [synthetic(8, 50 + 10 * i, seed=i)[0] for i in range(6)]
    batch = tokenizer(signals, sampling_rate=250, padding=True, return_tensors="pt")
    backbone = build_model(family, tokenizer, "ab").backbone
    seen = []
    backbone.standardize.register_forward_hook(lambda _, inputs, output: seen.append(output))
    backbone.train()(**batch)
    backbone.eval()(**batch)
    torch.testing.assert_close(seen[1], seen[0], rtol=0.1, atol=1e-3)


@pytest.fixture
def replica(monkeypatch):
    """torch's own `replicate`, as `nn.DataParallel` calls it. Only its copying between GPUs is replaced."""
    module = import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(module, "_get_device_index", lambda *_: 0)
    monkeypatch.setattr(
        module, "_broadcast_coalesced_reshape", lambda tensors, *_, **__: [[t.clone() for t in tensors]]
    )

    def replicate(model):
        (copy,) = module.replicate(model, [0])
        assert not list(copy.parameters())
        return copy

    return replicate


@pytest.mark.parametrize(
    ("family", "preset", "vocabulary", "per_token"),
    [*(case for case in CASES if case[1] == "default"), ("context", "default", "wave-v2", True)],
)
def test_a_replica_under_data_parallel_trains_the_model(replica, family, preset, vocabulary, per_token):
    tokenizer, signals = inputs(vocabulary)
    model = build_model(family, tokenizer, "abc", per_token=per_token).eval()
    batch = tokenizer(signals, sampling_rate=100, padding=True, return_tensors="pt")
    torch.testing.assert_close(replica(model)(**batch).logits, model(**batch).logits, atol=1e-5, rtol=1e-4)
    labels = batch["attention_mask"] * 101 - 100 if per_token else torch.tensor([0, 2])
    replica(model.train())(**batch, labels=labels).loss.backward()
    assert model.classifier.weight.grad.any()


@pytest.mark.parametrize(("name", "auto"), [("lm-v2", AutoModelForMaskedLM), ("lm-causal-v2", AutoModelForCausalLM)])
def test_a_replica_of_a_language_model(replica, name, auto):
    model = auto.from_pretrained(pretrained(name))
    ids = load_tokenizer(name)(synthetic(4)[0], sampling_rate=250, return_tensors="pt")["input_ids"]
    torch.testing.assert_close(replica(model)(ids, labels=ids).loss, model(ids, labels=ids).loss)


def test_a_replica_of_the_autoencoder(replica):
    model, frames = EcgTaeModel(EcgTaeConfig()), torch.randn(4, 9, 12)
    torch.testing.assert_close(replica(model)(frames).latent, model(frames).latent)


def test_a_replica_of_the_text_model(replica, text_model):
    model, processor = (auto.from_pretrained(pretrained("text")) for auto in (AutoModel, AutoProcessor))
    batch = processor(text="AF", recordings=synthetic(4)[0], sampling_rate=250, return_tensors="pt")
    torch.testing.assert_close(replica(model)(**batch).logits_per_ecg, model(**batch).logits_per_ecg)


@pytest.mark.parametrize(("family", "vocabulary"), [("mlp", "wave-v2"), ("clsa", "timestep-12-lead")])
def test_a_family_without_an_embedding_table_runs_in_bfloat16(tmp_path, family, vocabulary):
    tokenizer, signals = inputs(vocabulary)
    build_model(family, tokenizer, "ab").save_pretrained(tmp_path)
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert model(**tokenizer(signals[0], sampling_rate=100, return_tensors="pt")).logits.dtype == torch.bfloat16
