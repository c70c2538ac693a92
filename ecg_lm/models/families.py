"""Every model family, and building a new model of one."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoProcessor,
    AutoTokenizer,
    PreTrainedModel,
)

from ..errors import EcgError, check_choice
from ..tokenization.base import EcgTokenizer
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from .configuration_text import EcgTextConfig
from .losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL
from .processing_text import EcgTextProcessor
from .timestep_input import TimestepModelConfig
from .wave_input import WaveModelConfig

# A family's module, and the start of its classes' names.
FAMILIES = {
    "encoder_v2": ("modeling_encoder", "EcgEncoderV2"),
    "encoder": ("modeling_first_encoder", "EcgEncoder"),
    "decoder": ("modeling_decoder", "EcgDecoder"),
    "text": ("modeling_text", "EcgText"),
    "context": ("modeling_context", "EcgContext"),
    "cnn": ("modeling_elp", "EcgCnn"),
    "bilstm": ("modeling_elp", "EcgBiLstm"),
    "bilstm_attention": ("modeling_elp", "EcgBiLstmAttention"),
    "mlp": ("modeling_features", "EcgMlp"),
    "feature_cnn": ("modeling_features", "EcgFeatureCnn"),
    "tae": ("modeling_clsa", "EcgTae"),
    "clsa": ("modeling_clsa", "EcgClsa"),
    "segmenter": ("modeling_segmenter", "EcgSegmenter"),
    "translator": ("modeling_translator", "EcgTranslator"),
}
AUTO_CLASSES = {
    "Model": AutoModel,
    "ForSequenceClassification": AutoModelForSequenceClassification,
    "ForTokenClassification": AutoModelForTokenClassification,
    "ForMaskedLM": AutoModelForMaskedLM,
    "ForCausalLM": AutoModelForCausalLM,
}


def family_classes(family: str) -> dict[str, Any]:
    """A family's classes by the end of their names: `Config`, `Model` and whichever heads it has."""
    check_choice("architecture", family, FAMILIES)
    name, prefix = FAMILIES[family]
    module = import_module(f"{__package__}.{name}")
    return {end: getattr(module, prefix + end) for end in ("Config", *AUTO_CLASSES) if hasattr(module, prefix + end)}


def register_models() -> None:
    """Make every family, and the tokenizer that it reads, known to the Auto classes."""
    for family in FAMILIES:
        classes = family_classes(family)
        config = classes.pop("Config")
        AutoConfig.register(config.model_type, config, exist_ok=True)
        tokenizer = EcgTimestepTokenizer if issubclass(config, TimestepModelConfig) else EcgWaveTokenizer
        AutoTokenizer.register(config, tokenizer, exist_ok=True)
        for end, model in classes.items():
            AUTO_CLASSES[end].register(config, model, exist_ok=True)
    AutoProcessor.register(EcgTextConfig, EcgTextProcessor, exist_ok=True)


def label_settings(labels: Sequence[str], multi_label: bool = False) -> dict[str, Any]:
    """The config entries that name a head's classes. A lone label names a value, unless `multi_label` is set."""
    one_answer = SINGLE_LABEL if len(labels) > 1 else REGRESSION
    return {
        "id2label": dict(enumerate(labels)),
        "label2id": {label: i for i, label in enumerate(labels)},
        "problem_type": MULTI_LABEL if multi_label else one_answer,
    }


def set_embeddings(model: PreTrainedModel, vectors: np.ndarray | torch.Tensor) -> None:
    """Overwrite a model's token embeddings with `(vocabulary, embedding size)` values."""
    table = model.get_input_embeddings().weight
    if tuple(vectors.shape) != tuple(table.shape):
        raise EcgError(
            f"The vectors have shape {tuple(vectors.shape)}. Make them {tuple(table.shape)}, as the model's."
        )
    with torch.no_grad():
        table.copy_(torch.as_tensor(vectors))


def build_model(
    architecture: str,
    tokenizer: EcgTokenizer,
    labels: Sequence[str],
    *,
    per_token: bool = False,
    multi_label: bool = False,
    preset: str = "default",
    seed: int = 0,
    **changes: Any,
) -> Any:
    """A new classifier for a tokenizer's ids.

    Args:
        architecture: A key of `FAMILIES`.
        tokenizer: Fixes the vocabulary. A model that folds beats, or reads `elp`, starts from its `token_vectors`.
        labels: The class names.
        per_token: Label each beat or time step, not the whole recording.
        multi_label: A recording may have several labels.
        preset: `"default"`, or a paper's size.
        seed: For the starting weights.
        **changes: Further config values.
    """
    classes = family_classes(architecture)
    head = "ForTokenClassification" if per_token else "ForSequenceClassification"
    check_choice(f"{architecture} head", head, [end for end in classes if end.endswith("Classification")])
    config = classes["Config"].from_preset(preset, tokenizer, **label_settings(labels, multi_label), **changes)
    torch.manual_seed(seed)
    model = classes[head](config)
    if isinstance(config, WaveModelConfig) and (config.fold_beats or tokenizer.vocabulary.is_elp):
        set_embeddings(model, tokenizer.token_vectors(config.embedding_size, seed))
    return model
