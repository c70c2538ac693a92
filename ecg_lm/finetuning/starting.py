"""The model and tokenizer that fine-tuning starts from."""

from collections.abc import Sequence
from typing import Any

import torch
from transformers import AutoModel, AutoModelForSequenceClassification, AutoModelForTokenClassification

from ..errors import EcgError
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..models import build_model
from ..models.families import family_classes, label_settings
from ..models.loading import load_pair, load_tokenizer
from ..storage import PathLike
from ..tokenization.wave import EcgWaveTokenizer
from ..training import train_timestep_tokenizer
from .items import Item

_WINDOW_BEATS, _WINDOW_SECONDS, _WINDOW_STEPS = 64, 30.0, 512


def _set_windows(model: Any, tokenizer: Any, beats: bool) -> None:
    config = model.config
    if not isinstance(tokenizer, EcgWaveTokenizer):
        config.window = config.window or _WINDOW_STEPS
    elif beats:
        config.window = getattr(config, "window", None) or _WINDOW_BEATS * len(tokenizer.fields) + 2
    else:
        config.window_seconds = getattr(config, "window_seconds", None) or _WINDOW_SECONDS


def from_checkpoint(
    base: PathLike, labels: Sequence[str], beats: bool, multi_label: bool, seed: int
) -> tuple[Any, Any]:
    """A checkpoint's backbone under a new head."""
    backbone, tokenizer = load_pair(base, AutoModel)
    if beats and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError(f"{base} reads time steps, not beats. Start from `beats`, `rhythm` or `lm`.")
    config = type(backbone.config).from_dict(backbone.config.to_dict() | label_settings(labels, multi_label))
    torch.manual_seed(seed)
    try:
        model = (AutoModelForTokenClassification if beats else AutoModelForSequenceClassification).from_config(config)
    except ValueError as error:
        raise EcgError(
            f"{base} has no head for this task. Start from `beats`, `rhythm`, `diagnosis` or `lm`."
        ) from error
    model.base_model.load_state_dict(backbone.state_dict())
    _set_windows(model, tokenizer, beats)
    return model, tokenizer


def from_scratch(
    architecture: str,
    vocabulary: PathLike | None,
    train: Sequence[Item],
    labels: Sequence[str],
    beats: bool,
    multi_label: bool,
    seed: int,
) -> tuple[Any, Any]:
    """A new model. Without a `vocabulary`, one of the kind that it reads is learned from the training side."""
    recordings = (item.read() for item in train)
    if vocabulary is not None:
        tokenizer = load_tokenizer(vocabulary)
    elif hasattr(family_classes(architecture)["Config"], "latent_size"):
        names = [canonical_lead(name) for name in train[0].read().leads]
        leads = STANDARD_LEADS if set(names) >= set(STANDARD_LEADS) else names
        shape: dict[str, Any] = {"leads": leads, "latent_size": min(len(leads), 8)}
        shape |= {"leads": None, "normalize": True} if len(leads) == 1 else {}
        tokenizer = train_timestep_tokenizer(recordings, steps=1000, seed=seed, **shape)
    else:
        tokenizer = EcgWaveTokenizer.train(recordings, seed=seed)
    model = build_model(architecture, tokenizer, labels, per_token=beats, multi_label=multi_label, seed=seed)
    if beats and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError(f"{architecture} reads time steps, not beats. Choose cnn, bilstm or bilstm_attention.")
    _set_windows(model, tokenizer, beats)
    return model, tokenizer
