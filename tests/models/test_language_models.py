"""The encoder's masked head and the decoder, with random weights: what holds by construction."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    DataCollatorForLanguageModeling,
)

from ecg_lm import EcgError, pretrained
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.words import NO_SLOT, published_words, words_of
from ecg_lm.tokenization.vocabulary import MASK_ID, SEP_ID
from ecg_lm.training.language_models import new_language_model
from ecg_lm.training.masking import WordMasker
from tests.helpers import ROOT, synthetic, twelve_leads, well_formed

SAVED = ROOT / "tests" / "saved"
V2 = load_tokenizer("wave-v2")
PAUSED = np.concatenate([synthetic(6, rate=100)[0], np.zeros(300) + 1e-3 * np.sin(np.arange(300)), [np.nan] * 300])
RECORDINGS = [
    {"array": twelve_leads(), "sampling_rate": 100},
    {"array": np.append(PAUSED, synthetic(4, rate=100)[0]), "sampling_rate": 100},
    {"peaks": np.cumsum(np.tile([80, 90], 10)), "sampling_rate": 100},
]
BATCH = V2(RECORDINGS, padding=True, return_tensors="pt")
IDS = BATCH["input_ids"][:1]


@pytest.fixture(scope="module")
def encoder():
    return new_language_model(V2, causal=False).eval()


@pytest.fixture(scope="module")
def decoder():
    return new_language_model(V2, causal=True).eval()


def test_the_state_at_cls_is_the_recordings(encoder):
    output = encoder.backbone(**BATCH)
    assert output.last_hidden_state.shape == (*BATCH["input_ids"].shape, encoder.config.hidden_size)
    torch.testing.assert_close(output.last_hidden_state[:, 0], output.pooler_output)
    for row, recording in enumerate(RECORDINGS):
        alone = encoder.backbone(**V2(recording, return_tensors="pt")).pooler_output[0]
        torch.testing.assert_close(alone, output.pooler_output[row], atol=1e-4, rtol=1e-4)


def test_each_lead_has_its_own_state_whatever_else_is_there(encoder):
    output = encoder.backbone(**BATCH)
    assert output.lead_states.shape == (3, 13, encoder.config.lead_size)
    assert output.lead_mask.tolist() == [[True] * 12 + [False], [False] * 12 + [True], [False] * 13]
    assert torch.equal(output.lead_states.any(-1), output.lead_mask)
    for row, recording in enumerate(RECORDINGS):
        alone = encoder.backbone(**V2(recording, return_tensors="pt")).lead_states[0]
        torch.testing.assert_close(alone, output.lead_states[row], atol=1e-4, rtol=1e-4)

    def states(signal, names):
        batch = V2(signal, sampling_rate=100, leads=names, peaks=synthetic(10, rate=100)[1], return_tensors="pt")
        return encoder.backbone(**batch).lead_states[0]

    x, v4 = twelve_leads(), STANDARD_LEADS.index("V4")
    whole = states(x, STANDARD_LEADS)
    torch.testing.assert_close(states(x[:, ::-1], STANDARD_LEADS[::-1]), whole, atol=1e-4, rtol=1e-4)
    x[:, v4] *= 2
    assert ((states(x, STANDARD_LEADS) - whole).abs().amax(1) > 1e-3).nonzero().tolist() == [[v4]]


@pytest.mark.filterwarnings("ignore")
def test_lead_states_export_to_onnx_for_any_batch(encoder):
    runtime = pytest.importorskip("onnxruntime")

    class Leads(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.backbone = encoder.backbone

        def forward(self, ids):
            output = self.backbone(ids)
            return output.lead_states, output.lead_mask

    model, file = Leads().eval(), io.BytesIO()
    axes = {"ids": {0: "batch", 1: "tokens"}}
    torch.onnx.export(model, (IDS[:, :90],), file, dynamo=False, input_names=["ids"], dynamic_axes=axes)
    states, mask = runtime.InferenceSession(file.getvalue()).run(None, {"ids": BATCH["input_ids"].numpy()})
    expected = encoder.backbone(**BATCH)
    np.testing.assert_allclose(states, expected.lead_states.detach(), atol=1e-4)
    assert mask.tolist() == expected.lead_mask.tolist()


@given(st.integers(0, 2**16))
def test_masking_never_hides_which_field_belongs(encoder, seed):
    row = BATCH["input_ids"][seed % 3]
    ids = row[row > 0]
    masked = torch.tensor(WordMasker(V2).mask({"input_ids": ids}, np.random.default_rng(seed))["input_ids"])[None]
    real = torch.ones_like(masked, dtype=torch.bool)
    truth, same = encoder.backbone.slots.parse(ids[None], real)
    assert torch.equal(same[0], ids)
    assert torch.equal(truth[0] == NO_SLOT, ids < 6)
    assert (encoder.backbone.slots.parse(masked, real)[0] == truth).float().mean() > 0.98


def test_the_stock_collator_trains_the_masked_head(encoder):
    torch.manual_seed(0)
    batch = DataCollatorForLanguageModeling(V2)([V2(recording) for recording in RECORDINGS])
    output = encoder(**batch)
    chosen = batch["labels"] > 5
    expected = torch.nn.functional.cross_entropy(output.logits[chosen], batch["labels"][chosen])
    torch.testing.assert_close(output.loss, expected)
    (gradient,) = torch.autograd.grad(output.loss, encoder.backbone.template.across_leads.weight)
    assert gradient.any()


def test_a_masked_token_cannot_be_seen(encoder):
    changed = IDS.clone()
    changed[0, 1] += 9
    logits = [encoder(ids.index_fill(1, torch.tensor([1]), MASK_ID)).logits[0, 1] for ids in (IDS, changed)]
    torch.testing.assert_close(*logits)
    assert logits[0].argmax().item() in V2.field_ids["RR"]
    assert encoder(IDS, labels=torch.full_like(IDS, -100)).loss == 0


@pytest.mark.parametrize("row", range(3))
def test_the_decoder_sees_only_the_past(decoder, row):
    logits = decoder(**BATCH).logits[row]
    length = int(BATCH["attention_mask"][row].sum())
    for stop in (1, 2, 7, 8, 30, length // 2, length - 20, length - 1):
        last = decoder(BATCH["input_ids"][row : row + 1, :stop], logits_to_keep=1).logits[0, 0]
        torch.testing.assert_close(last, logits[stop - 1], atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(logits[:length].logsumexp(1), torch.zeros(length), atol=1e-4, rtol=0)


def test_the_decoders_loss_is_that_of_its_logits(decoder):
    labels = BATCH["input_ids"].masked_fill(BATCH["attention_mask"] == 0, -100)
    output = decoder(**BATCH, labels=labels)
    expected = torch.nn.functional.cross_entropy(output.logits[:, :-1].transpose(1, 2), labels[:, 1:])
    torch.testing.assert_close(output.loss, expected)
    assert expected < 6


def test_the_decoder_scores_some_ids_as_it_does_all(decoder):
    only = np.array([*V2.field_ids["RR"], *V2.field_ids["QRS"]])
    expected = decoder.token_losses(**BATCH).where(torch.isin(BATCH["input_ids"], torch.tensor(only)), torch.nan)
    torch.testing.assert_close(decoder.token_losses(**BATCH, only=only), expected, equal_nan=True, atol=1e-4, rtol=0)
    assert decoder.token_losses(**BATCH, only=only[:0]).isnan().all()


def test_even_an_untrained_decoder_writes_whole_beats(decoder):
    torch.manual_seed(0)
    banned = [*V2.field_ids["USUAL"], *V2.field_ids["SINCE"]]
    made = decoder.generate(IDS, beats=2, do_sample=True, suppress_tokens=banned)[0, IDS.shape[1] :].tolist()
    assert made[-1] == SEP_ID
    assert well_formed(made)
    assert not well_formed([token for token in made if token > 5][:3])
    assert sum(token in V2.field_ids["RR"] for token in made) == 2


def test_what_generate_remembers_changes_no_logit(decoder):
    prompts = torch.stack([IDS[0, :40], torch.nn.functional.pad(IDS[0, :33], (7, 0))])
    options = {"max_new_tokens": 25, "min_new_tokens": 25, "output_logits": True, "return_dict_in_generate": True}
    made = decoder.generate(prompts, attention_mask=(prompts > 0).long(), **options)
    whole = decoder(made.sequences).logits[:, 39:-1]
    torch.testing.assert_close(torch.stack(made.logits, 1), whole, atol=1e-4, rtol=1e-4)


def test_both_save_and_load(encoder, decoder, tmp_path):
    for model, auto in ((encoder, AutoModelForMaskedLM), (decoder, AutoModelForCausalLM)):
        model.save_pretrained(tmp_path / auto.__name__)
        torch.testing.assert_close(auto.from_pretrained(tmp_path / auto.__name__)(IDS).logits, model(IDS).logits)
        bare = AutoModel.from_pretrained(tmp_path / auto.__name__)
        torch.testing.assert_close(bare(IDS).last_hidden_state, model.backbone(IDS).last_hidden_state)


@pytest.mark.parametrize("name", ["base", "encoder", "decoder"])
@pytest.mark.parametrize(
    "vocabulary", ["wave-elp", SAVED / "v2-stored" / "roformer", SAVED / "v1" / "tokenizers" / "wave"]
)
def test_another_vocabularys_ids_are_refused(name, vocabulary, request):
    model = request.getfixturevalue(name) if name.endswith("coder") else AutoModel.from_pretrained(pretrained(name))
    batch = load_tokenizer(vocabulary)(synthetic(20)[0], sampling_rate=250, return_tensors="pt")
    with pytest.raises(EcgError, match="tokenizer saved with the model"):
        model(**batch)


def test_the_words_of_a_vocabulary_that_is_no_longer_shipped_are_kept():
    tokenizer = load_tokenizer(SAVED / "v2-stored" / "without-words")
    assert published_words(tokenizer.vocabulary.fingerprint) == words_of(tokenizer)


@pytest.mark.parametrize("name", ["base", "beats-v2", "episodes"])
def test_shipped_models_run_in_bfloat16(name):
    full = AutoModel.from_pretrained(pretrained(name))
    expected = full(IDS).pooler_output
    with torch.autocast("cpu", torch.bfloat16):
        mixed = full(IDS).pooler_output
    halved = AutoModel.from_pretrained(pretrained(name), dtype=torch.bfloat16)(IDS).pooler_output
    assert halved.dtype == torch.bfloat16
    assert all(torch.cosine_similarity(got.float(), expected) > 0.99 for got in (mixed, halved))
    mixed.float().sum().backward()


@pytest.mark.parametrize("family", ["encoder", "encoder_v2"])
def test_gradient_checkpointing_changes_no_gradient(family):
    model = build_model(family, V2, "ab", dropout=0.0).train()

    def gradients():
        model.zero_grad()
        model(**BATCH, labels=torch.tensor([0, 1, 1])).loss.backward()
        return [parameter.grad.clone() for parameter in model.parameters() if parameter.grad is not None]

    plain = gradients()
    model.gradient_checkpointing_enable()
    assert model.is_gradient_checkpointing
    torch.testing.assert_close(gradients(), plain, atol=1e-6, rtol=1e-3)


def test_a_new_head_starts_near_zero(encoder, tmp_path):
    encoder.save_pretrained(tmp_path)
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path, num_labels=3)
    assert 0 < model(**BATCH).logits.abs().max() < 0.3
