"""Exporting a checkpoint to ONNX, for any batch size and length."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel

from ..errors import EcgError, require
from ..models.families import AUTO_CLASSES
from ..models.loading import load_config, load_pair
from ..models.modeling_decoder import EcgDecoderModel
from ..models.modeling_encoder import EcgEncoderV2Model
from ..models.modeling_text import EcgTextModel
from ..models.words import Words, published_words
from ..outputs import check_file
from ..storage import MODEL_FILES, PathLike, atomic_file, matching, resolve_folder
from ..tokenization.vocabulary import CLS_ID, RESERVED

_OUTPUTS = {"logits", "waveform", "last_hidden_state", "pooler_output", "lead_states", "lead_mask"}
_TRACED, _CHECKED = (2, 64), ((1, 37), (3, 301))  # batch sizes and lengths
_TOKENS_A_BEAT = 150  # more than a random beat has, so that each step follows one that exists
_TOLERANCE = 1e-3  # of the largest output


class _Plain(nn.Module):
    """The model with tensors in and tensors out."""

    def __init__(self, model: PreTrainedModel, inputs: list[str]) -> None:
        super().__init__()
        self.model, self.inputs = model, inputs

    def named(self, *tensors: Tensor) -> dict[str, Tensor]:
        output = self.model(**dict(zip(self.inputs, tensors, strict=True)), use_cache=False)
        return {name: value for name, value in output.items() if name in _OUTPUTS}

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.named(*tensors).values())


def _random_words(words: Words, length: int, rng: np.random.Generator) -> np.ndarray:
    """So many ids, whose fields are in the order that a model asks for."""
    spans = np.array([span for kind in rng.integers(len(words), size=length) for span in words[kind]][:length])
    return rng.integers(*spans.T)


def _random_inputs(config: PreTrainedConfig, vocabulary_size: int, batch: int, length: int) -> dict[str, Tensor]:
    """Rows of several lengths. A share of the ids open a beat, so that folding is exercised."""
    rng, first = np.random.default_rng(length), len(RESERVED)
    ids = rng.integers(first, vocabulary_size, (batch, length))
    if words := getattr(config, "words", None) or published_words(getattr(config, "vocabulary", None)):
        ids = np.stack([_random_words(words, length, rng) for _ in range(batch)])
    elif opening := getattr(config, "opening_ids", 0):
        ids = np.where(rng.random(ids.shape) < 0.1, rng.integers(first, opening, ids.shape), ids)
    ids[:, 0] = CLS_ID
    mask = np.arange(length) < length - 7 * np.arange(batch)[:, None]
    inputs = {"input_ids": ids * mask, "attention_mask": mask.astype(np.int64)}
    if hasattr(config, "context_size"):
        inputs["context"] = rng.normal(size=(batch, 2 * length, config.context_size)).astype(np.float32)
        inputs["step_beats"] = np.sort(rng.integers(1 + length // _TOKENS_A_BEAT, size=(batch, 2 * length)))
    return {name: torch.from_numpy(values) for name, values in inputs.items()}


def _trace(plain: _Plain, inputs: dict[str, Tensor]) -> bytes:
    outputs, file = plain.named(*inputs.values()), io.BytesIO()
    axes = {}
    for name, value in (inputs | outputs).items():
        along = "steps" if name in ("context", "step_beats", "waveform") else "tokens"
        has_length = name in inputs or name == "waveform" or (value.ndim > 2 and name != "lead_states")
        axes[name] = {0: "batch", 1: along} if has_length else {0: "batch"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracer's doubts are settled by the check that follows
        # The tracing exporter keeps an LSTM as one operator of any length, in every release of torch that we support.
        options: dict[str, Any] = {"input_names": list(inputs), "output_names": list(outputs), "dynamic_axes": axes}
        torch.onnx.export(plain, tuple(inputs.values()), file, dynamo=False, opset_version=17, **options)  # type: ignore[arg-type]
    return file.getvalue()


def onnx_bytes(model: PreTrainedModel, vocabulary_size: int) -> tuple[bytes, float]:
    """The model in ONNX, and its largest difference from torch on other shapes than it was traced with."""
    onnx = require("onnx", "onnx")
    runtime = require("onnxruntime", "onnx")
    example = _random_inputs(model.config, vocabulary_size, *_TRACED)
    config = model.config
    worst = 0.0
    plain = _Plain(model.cpu(), list(example)).eval()
    with torch.no_grad():
        graph = onnx.load_from_string(_trace(plain, example))
        del graph.graph.value_info[:]  # the shapes of the example
        facts = {"labels": list(config.id2label.values()), "problem_type": config.problem_type}
        facts = facts if (config.architectures or [type(model).__name__])[0].endswith("Classification") else {}
        facts["vocabulary"] = getattr(config, "vocabulary", None)
        onnx.helper.set_model_props(graph, {name: json.dumps(value) for name, value in facts.items()})
        session = runtime.InferenceSession(saved := graph.SerializeToString(), providers=["CPUExecutionProvider"])
        for shape in _CHECKED:
            inputs = _random_inputs(config, vocabulary_size, *shape)
            found = session.run(None, {given.name: inputs[given.name].numpy() for given in session.get_inputs()})
            for theirs, ours in zip(found, plain(*inputs.values()), strict=True):
                difference = float(np.abs(theirs - ours.float().numpy()).max())
                if not difference <= _TOLERANCE * max(1.0, float(ours.float().abs().max())):
                    raise EcgError(f"The ONNX model differs from torch's by {difference:.2g}. Try another torch.")
                worst = max(worst, difference)
    return saved, worst


def saved_auto_class(checkpoint: PathLike) -> Any:
    """The Auto class that loads a checkpoint with the head that it was saved with."""
    architecture = (load_config(checkpoint).architectures or [""])[0]
    heads = (auto for ending, auto in AUTO_CLASSES.items() if architecture.endswith(ending))
    return next(heads, transformers.AutoModel)


def _is_our_export(path: Path) -> bool:
    try:
        graph = require("onnx", "onnx").load(path, format="protobuf", load_external_data=False)
    except require("google.protobuf.message", "onnx").DecodeError:
        return False
    return any(entry.key == "vocabulary" for entry in graph.metadata_props)


def export_onnx(checkpoint: PathLike, path: PathLike, *, overwrite: bool = False) -> float:
    """Write a checkpoint's model as ONNX, if it agrees with torch in onnxruntime. Returns the largest difference.

    It takes the tokenizer's `input_ids` and `attention_mask`. Its metadata holds the labels, as JSON. A file that is
    no earlier export is replaced only with `overwrite`.
    """
    inputs = matching(Path(resolve_folder(checkpoint)), MODEL_FILES)
    check_file(path, "ONNX model", _is_our_export, inputs=inputs, overwrite=overwrite)
    model, tokenizer = load_pair(checkpoint, transformers.AutoModel)
    if isinstance(model, EcgDecoderModel | EcgTextModel):
        raise EcgError(f"{checkpoint} has parts that ONNX cannot hold. Export `base-v2`, or a classifier.")
    auto = saved_auto_class(checkpoint)
    # The encoder's masked head branches on the ids, so the encoder goes alone.
    if not (isinstance(model, EcgEncoderV2Model) and auto is transformers.AutoModelForMaskedLM):
        model, _ = load_pair(checkpoint, auto)
    saved, difference = onnx_bytes(model, len(tokenizer))
    with atomic_file(path) as temporary:
        temporary.write_bytes(saved)
    return difference
