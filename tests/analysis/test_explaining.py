import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from transformers import BertConfig, BertForSequenceClassification

from ecg_lm import EcgError, EcgWarning, Recording
from ecg_lm.analysis.explaining.attribution import Window
from ecg_lm.analysis.explaining.explainer import Explainer
from ecg_lm.analysis.explaining.explanation import TIMES, Edges
from ecg_lm.analysis.explaining.moving import moved_ids
from ecg_lm.analysis.explaining.reference import TemplateCoder, reference_ids
from ecg_lm.analysis.explaining.run import read_case
from ecg_lm.applications import explain
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.recording import BeatTimes
from ecg_lm.models import build_model
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.pipelines.classification import EcgClassificationPipeline
from ecg_lm.report import write_explanation
from ecg_lm.tokenization.encoding import with_special_tokens
from ecg_lm.tokenization.wave.decoding import SHAPE, SIZE
from tests.hearts import heart
from tests.helpers import synthetic, write_wfdb


@pytest.fixture(scope="module")
def statements():
    return load_pipeline(CLASSIFICATION, "statements")


@pytest.fixture(scope="module")
def normal():
    return heart(rate=250)[0]


@pytest.fixture(scope="module")
def infarct(normal):
    """Deep Q waves in the inferior leads, and the limb leads still add up."""
    signal, peaks = normal.signal.copy(), heart(rate=250)[1]
    q = np.exp(-0.5 * ((np.arange(len(signal)) - peaks[:, None] + 3) / 4) ** 2).sum(axis=0)
    signal[:, :6] -= np.outer(q, [0, 1, 1, -0.5, -0.5, 1])
    return replace(normal, signal=signal)


def scores(pipeline, recording, **options):
    return {entry["label"]: entry["score"] for entry in pipeline(recording, **options)}


def adds_up(found):
    return found.contributions["value"].sum() == pytest.approx(found.score - found.reference_score, abs=1e-6)


def top(found):
    return tuple(found.contributions.iloc[0][["lead", "wave"]])


def new_pipeline(family, tokenizer, labels=("a", "b", "c"), **changes):
    return EcgClassificationPipeline(build_model(family, tokenizer, labels, **changes), tokenizer, device="cpu")


def test_an_inferior_infarct_is_found_in_the_inferior_complexes(statements, infarct):
    found = explain(infarct, statements, "IMI")
    assert list(found.contributions) == ["lead", "wave", "value"]
    assert len(found.contributions) == 12 * 4 + 1
    assert top(found) in [(lead, "QRS") for lead in ("II", "III", "aVF")]
    assert adds_up(found)
    assert expit(found.score) == pytest.approx(scores(statements, infarct)["IMI"], abs=1e-4)
    assert found.is_answer
    assert found.sentences()[0].startswith(f"most for IMI: the QRS complex in {top(found)[0]}, ")
    assert "mV lower than in the reference" in found.sentences()[0]
    assert explain(infarct, statements).label in ("IMI", "ABQRS")  # and not sinus rhythm, which is likelier


def test_the_reference_is_a_normal_ecg_of_real_tokens(statements, infarct):
    ids = with_special_tokens(statements.tokenizer.encode_recording(infarct).ids)
    reference = reference_ids(statements.tokenizer.field_table, ids)
    with torch.inference_mode():
        logits = dict(zip(statements.labels, statements.model(torch.tensor(reference)[None]).logits[0], strict=True))
    assert {label for label, logit in logits.items() if logit > -2} == {"NORM", "SR"}
    found = explain(infarct, statements, "IMI")
    assert found.reference_score == pytest.approx(float(logits["IMI"]), abs=1e-3)
    i, ii, iii = (found.leads[name].reference for name in STANDARD_LEADS[:3])
    assert np.abs(i + iii - ii).max() < 0.05


class Reads(torch.nn.Module):
    """A model whose one value is the mean height of a lead's template beat between two times, in mV."""

    def __init__(self, like, coder, lead, times):
        super().__init__()
        self.config, self.device, self.dtype = like.config, like.device, like.dtype
        self.get_input_embeddings, self.coder = like.get_input_embeddings, coder
        self.inside = (times[0] < TIMES) & (times[1] > TIMES)
        self.name = coder.table.field_ids["LEAD_"][STANDARD_LEADS.index(lead)]

    def forward(self, input_ids, inputs_embeds=None, **unused):
        start = int((input_ids[0] == self.name).nonzero()[-1])
        vectors = self.get_input_embeddings()(input_ids) if inputs_embeds is None else inputs_embeds
        word = vectors[:, start : start + 30].sum(1)
        mean, spread, axes = map(torch.tensor, (self.coder.mean, self.coder.spread, self.coder.axes))
        beat = (mean + (word[:, SHAPE] * spread) @ axes) * word[:, SIZE, None].exp()
        return type("Output", (), {"logits": beat[:, self.inside].mean(1, keepdim=True)})


def test_a_known_reader_is_explained_by_just_what_it_reads(tokenizer):
    pipeline = new_pipeline("encoder_v2", tokenizer, ["height"])
    model = Reads(pipeline.model, TemplateCoder(tokenizer.field_table), "V3", (0.08, 0.14))
    found = Explainer(model, tokenizer, "regression")(read_case(pipeline, heart(rate=250, st=0.4)[0]), "height")
    assert top(found) == ("V3", "ST")
    assert found.score - found.reference_score == pytest.approx(0.3, abs=0.1)
    assert found.contributions["value"][0] == pytest.approx(found.score - found.reference_score, rel=0.15)
    assert not found.contributions.query("lead != 'V3'")["value"].any()
    words = found.sentences()[0].split()
    assert words[:8] == ["most", "raising", "height:", "the", "ST", "segment", "in", "V3,"]
    assert float(words[8]) == pytest.approx(0.3, abs=0.1)
    assert [name for name, beat in found.moved.items() if np.abs(beat - found.leads[name].beat).max() > 0.1] == ["V3"]


def test_random_weights_in_the_head_change_the_picture(statements, infarct):
    """Any head's evidence lies where the beat differs from the reference, so one may agree in part by chance."""
    model, case = copy.deepcopy(statements.model), read_case(statements, infarct)

    def picture():
        found = Explainer(model, statements.tokenizer, statements.problem_type)(case, "IMI", (8,), in_full=False)
        return np.ravel([own.evidence for own in found.leads.values()])

    trained, likeness = picture(), []
    torch.manual_seed(0)
    for _ in range(8):
        torch.nn.init.normal_(model.classifier.weight, std=float(statements.model.classifier.weight.detach().std()))
        likeness.append(np.corrcoef(trained, picture())[0, 1])
    assert max(likeness) < 0.9
    assert abs(np.mean(likeness)) < 0.3


@pytest.mark.parametrize(("name", "label", "before"), [("infarct", "IMI", True), ("normal", "ASMI", False)])
def test_the_moved_beat_is_made_of_tokens_that_change_the_answer(statements, request, name, label, before):
    explainer = Explainer(statements.model, statements.tokenizer, statements.problem_type)
    ids = with_special_tokens(statements.tokenizer.encode_recording(request.getfixturevalue(name)).ids)
    window = Window(explainer.scorer(label), ids)
    moved = moved_ids(window, window.evidence())
    with torch.inference_mode():
        logits = statements.model(torch.tensor(np.stack([ids, moved]))).logits.numpy()
    assert explainer.answers(logits)[:, statements.labels.index(label)].tolist() == [before, not before]
    assert set(np.flatnonzero(moved != ids)) <= set(window.value_positions.ravel())


def test_an_ectopic_beat_is_the_rhythms_and_is_marked_in_the_strip(statements):
    recording, peaks = heart(rate=250, wide_every=7, steps=(0.85,) * 5 + (0.55, 1.15))
    found = explain(recording, statements, "PVC")
    assert top(found) == ("all", "rhythm")
    strongest = found.strip.evidence.argmax()
    assert found.strip.edges[strongest] < peaks[6] / 250 < found.strip.edges[strongest + 1]
    assert found.strip.evidence.sum() == pytest.approx(found.contributions["value"][0])
    assert found.rests_on_rhythm
    assert not found.moved


@pytest.mark.parametrize("family", ["cnn", "bilstm_attention", "mlp", "feature_cnn", "encoder"])
def test_every_family_is_explained(tokenizer, infarct, family):
    pipeline = new_pipeline(family, tokenizer)
    with torch.inference_mode():  # as a caller may well have it
        found = explain(infarct, pipeline, "b")
    assert expit(found.score) == pytest.approx(scores(pipeline, infarct)["b"], abs=1e-4)
    assert adds_up(found)
    assert found.contributions["value"].abs().max() > 0


def test_a_stock_model_is_explained(tokenizer, infarct):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    model = BertForSequenceClassification(BertConfig(vocab_size=len(tokenizer), max_position_embeddings=128, **sizes))
    found = explain(infarct, EcgClassificationPipeline(model, tokenizer, device="cpu"))
    assert adds_up(found)
    assert "windows" in found.notes[0]


def test_the_reference_has_the_patients_covariates(tokenizer, infarct):
    pipeline = new_pipeline("encoder_v2", tokenizer, ["risk"], covariates=[{"name": "age", "mean": 60, "spread": 1}])
    young, old = (explain(infarct, pipeline, covariates={"age": age}) for age in (20, 90))
    assert old.score == pytest.approx(scores(pipeline, infarct, covariates={"age": 90})["risk"], abs=1e-4)
    assert old.score - young.score == pytest.approx(old.reference_score - young.reference_score, abs=1e-4)
    assert abs(old.score - young.score) > 1e-3
    both = explain([infarct, infarct], pipeline, covariates=[{"age": 20}, {"age": 90}])
    assert both.score == pytest.approx((young.score + old.score) / 2)
    with pytest.raises(EcgError, match="also reads age"):
        explain(infarct, pipeline)
    with pytest.raises(EcgError, match="Give one each"):
        explain([infarct, infarct], pipeline, covariates=[{"age": 20}])


def test_without_a_template_beat_the_rhythm_has_it_all(tokenizer, tmp_path):
    pipeline = new_pipeline("encoder_v2", tokenizer)
    waves = Recording(np.sin(2 * np.pi * np.cumsum(5 + np.sin(np.arange(2500) / 90)) / 250)[:, None] * 0.4, 250, ["II"])
    for source in (BeatTimes(synthetic(10, irregular=True)[1], 250, 2500), waves):
        found = explain(source, pipeline, "a")
        assert found.contributions["wave"].tolist() == ["rhythm"]
        assert adds_up(found)
        assert found.score != found.reference_score
        assert "no template beat" in str(found)
        write_explanation(found, tmp_path / "why.png")


def test_a_long_recording_is_explained_where_the_label_is_likeliest(statements):
    parts = [synthetic(20, seed=1)[0], synthetic(12, 110, irregular=True)[0], synthetic(20, seed=2)[0]]
    found = explain(np.concatenate(parts), statements, "AFIB", sampling_rate=250, leads=["II"])
    assert 17 < found.strip.edges[0] < found.strip.edges[-1] < 35
    assert "highest probability" in found.notes[0]
    assert found.headline().startswith("AFIB, from ")
    assert adds_up(found)


def test_leads_keep_their_names_and_values_without_size_say_so(statements, normal):
    found = explain(normal.signal[:, [1, 7, 9]] * 300, statements, "LVH", sampling_rate=250, unit="none")
    assert list(found.leads) == ["lead 0", "lead 1", "lead 2"]
    assert np.ptp(found.leads["lead 1"].beat) == pytest.approx(1, abs=0.1)
    assert "mV" not in str(found)
    assert list(explain(normal, statements, lead="V2").leads) == ["V2"]


def test_a_cohort_is_the_mean_of_those_that_can_be_used(statements, normal, infarct):
    limbs = replace(infarct, signal=infarct.signal[:, :6], leads=infarct.leads[:6])
    each = [explain(recording, statements, "IMI") for recording in (normal, limbs)]
    with pytest.warns(EcgWarning, match="Recording 2: .*flat"):
        mean = explain([normal, replace(normal, signal=0 * normal.signal), limbs], statements, "IMI")
    assert (mean.recordings, len(mean.left_out)) == (2, 1)
    assert mean.score == pytest.approx(np.mean([own.score for own in each]))
    assert adds_up(mean)
    assert mean.leads["V1"].beat == pytest.approx(each[0].leads["V1"].beat)
    assert mean.leads["V1"].evidence == pytest.approx(each[0].leads["V1"].evidence / 2)


@settings(max_examples=20)
@given(st.floats(-0.1, -0.02), st.floats(0.02, 0.1), st.floats(0.2, 0.5), st.floats(0.3, 2))
def test_the_complex_and_the_st_segment_are_never_another_waves(qrs_on, qrs_off, t_off, rr):
    edges = Edges(qrs_on, qrs_off, t_off, rr)
    assert set(edges.waves()[(qrs_on < TIMES) & (qrs_off >= TIMES)]) == {"QRS"}
    assert set(edges.waves()[(qrs_off < TIMES) & (edges.st_off >= TIMES)]) == {"ST"}


def test_bad_input_names_its_cause(statements, normal):
    with pytest.raises(EcgError, match=r"Unknown label 'brugada'. Choose from: 1AVB, .*IMI"):
        explain(normal, statements, "brugada")
    with pytest.raises(EcgError, match="no one answer for a whole recording"):
        explain(normal, "episodes")
    with pytest.raises(EcgError, match="hold no template beat"):
        explain(normal, "diagnosis")
    with pytest.raises(EcgError, match="unit is in doubt"):
        explain(normal.signal * 1000, statements, sampling_rate=250)
    with pytest.raises(EcgError, match="No beats"):
        explain(np.random.default_rng(0).normal(0, 0.2, 2500), statements, sampling_rate=250)


def test_the_command_draws_and_keeps_what_is_not_its_own(cli, infarct, tmp_path):
    file, picture = write_wfdb(tmp_path / "a", infarct.signal, 250, STANDARD_LEADS), tmp_path / "why.png"
    picture.write_bytes(b"a photograph")
    refused = cli("explain", file, "--model", "absent", "--output", picture, status=1)
    assert "--overwrite" in refused.err  # before the model is looked for
    printed = cli("explain", file, "--label", "IMI", "--output", picture, "--overwrite")
    assert "most for IMI: the QRS complex in" in printed.out
    assert "Used statements on leads I, II, III" in printed.err
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "on lead V2." in cli("explain", file, "--lead", "V2", "--unit", "mV", "--output", picture).err


def test_the_command_takes_a_folder(cli, infarct, tmp_path):
    for name in "ab":
        write_wfdb(tmp_path / name, infarct.signal, 250, STANDARD_LEADS)
    (tmp_path / "c.hea").write_text("damaged")
    printed = cli("explain", tmp_path, "--label", "IMI", "--output", tmp_path / "mean.pdf", status=1)
    assert printed.out.startswith("IMI, mean of 2 recordings")
    assert "c.hea" in printed.err
    assert (tmp_path / "mean.pdf").exists()


def test_labels_and_names_in_a_picture_stay_text(tokenizer, normal, tmp_path):
    odd = r"$\nonsense{$ <script>"
    recording = Recording(normal.signal[:, [1, 7]], 250, ["ECG $\\a{$", "ECG $\\b{$"])
    found = explain(recording, new_pipeline("encoder_v2", tokenizer, [odd]))
    write_explanation(found, tmp_path / "why.svg", f"{odd}\x1b\udce9.csv")
    assert "<script>" not in (tmp_path / "why.svg").read_text(encoding="utf-8")


def test_a_survival_model_is_explained_as_a_log_hazard(tokenizer, infarct):
    pipeline = new_pipeline("encoder_v2", tokenizer, ["death"], survival={})
    found = explain(infarct, pipeline)
    assert found.headline().startswith("death: log hazard ")
    assert found.score == pytest.approx(scores(pipeline, infarct)["death"], abs=1e-4)
    assert adds_up(found)


def test_the_shipped_rhythm_model_finds_fibrillation_in_the_rhythm():
    found = explain(synthetic(20, 110, irregular=True)[0], "rhythm", sampling_rate=250)
    assert (found.label, *top(found)) == ("af", "all", "rhythm")
