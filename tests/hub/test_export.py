"""Exported models take other batch sizes and lengths than they were exported with."""

import json

import numpy as np
import pytest
import torch
from transformers import AutoModel

from ecg_lm.hub.export import onnx_bytes
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_pair, load_tokenizer
from tests.helpers import twelve_leads
from tests.saved.test_stored import FOLDER as STORED

FAMILIES = [
    ("cnn", "wave-elp", True),
    ("bilstm", "wave-v2", False),
    ("bilstm_attention", "wave-v2", True),
    ("encoder", "wave-v2", False),
    ("encoder_v2", "wave-v2", True),
    ("mlp", "wave-v2", False),
    ("feature_cnn", "wave-v2", False),
    ("clsa", "timestep-12-lead", False),
    ("segmenter", "timestep-one-lead", True),
]


def batch_of(tokenizer, *seconds):
    return dict(tokenizer([twelve_leads(s) for s in seconds], sampling_rate=100, padding=True, return_tensors="pt"))


@pytest.mark.parametrize(("family", "vocabulary", "per_token"), FAMILIES)
def test_every_family(family, vocabulary, per_token):
    runtime, tokenizer = pytest.importorskip("onnxruntime"), load_tokenizer(vocabulary)
    model = build_model(family, tokenizer, "abc", per_token=per_token).eval()
    example, other = batch_of(tokenizer, 4, 3), batch_of(tokenizer, 3.3, 7.1, 5)
    expected = model(**other).logits.detach()

    session = runtime.InferenceSession(onnx_bytes(model, len(tokenizer))[0])
    (logits,) = session.run(None, {name: value.numpy() for name, value in other.items()})
    np.testing.assert_allclose(logits, expected, atol=1e-4)

    shapes = dict.fromkeys(example, (torch.export.Dim.AUTO,) * 2)
    program = torch.export.export(model, (), example, dynamic_shapes=shapes, strict=False).module()
    torch.testing.assert_close(program(**other).logits, expected, atol=1e-4, rtol=0)


def test_a_masked_encoder_is_exported_without_its_head(tmp_path, cli):
    runtime = pytest.importorskip("onnxruntime")
    cli("export", "base-v2", "--output", tmp_path)
    model, tokenizer = load_pair("base-v2", AutoModel)
    batch = batch_of(tokenizer, 4, 9)
    inputs = {name: value.numpy() for name, value in batch.items()}
    (pooled,) = runtime.InferenceSession(tmp_path / "model.onnx").run(["pooler_output"], inputs)
    np.testing.assert_allclose(pooled, model(**batch).pooler_output.detach(), atol=1e-3)
    assert "cannot hold" in cli("export", "lm-causal-v2", "--output", tmp_path, status=1).err


def test_another_file_is_not_replaced(tmp_path, cli):
    pytest.importorskip("onnx")
    (tmp_path / "model.onnx").write_text("someone's own model")
    assert "--overwrite" in cli("export", "waves", "--output", tmp_path, status=1).err


@pytest.mark.parametrize(
    ("name", "output"), [("rhythm", "logits"), (str(STORED / "roformer"), "logits"), ("translator", "waveform")]
)
def test_the_command(name, output, tmp_path, cli):
    runtime = pytest.importorskip("onnxruntime")
    cli("export", name, "--output", tmp_path)
    session = runtime.InferenceSession(tmp_path / "model.onnx")
    facts = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert [found.name for found in session.get_outputs()] == [output]
    assert facts["vocabulary"] == load_pair(name, AutoModel)[1].vocabulary.fingerprint
    assert facts.get("labels") == (["normal", "af", "other", "noisy"] if name == "rhythm" else None)
