"""The model and tokenizer that fine-tuning starts from."""

import copy
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from transformers import (
    AutoModel,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    PreTrainedConfig,
    PreTrainedModel,
)

from ..errors import EcgError
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..models import build_model
from ..models.base import ABOUT_LABELS
from ..models.families import family_classes, label_settings
from ..models.loading import load_pair, load_tokenizer
from ..quiet import say
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.legacy.segmenter import check_segmenter
from ..tokenization.wave import EcgWaveTokenizer
from ..training import train_timestep_tokenizer
from .cases import Case
from .items import Item
from .loading import Labelled

PER_TOKEN = ("beats", "episodes", "waves")
_WINDOW_BEATS, _WINDOW_SECONDS, _WINDOW_STEPS = 64, 30.0, 512


def _check_vocabulary(tokenizer: EcgTokenizer, task: str, name: object) -> None:
    if task == "episodes" and not tokenizer.reads_all_leads:
        raise EcgError(f"{name} has no tokens for time without beats. Start from `episodes` or `base`, or use wave-v2.")
    if task == "beats" and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError(f"{name} reads time steps, not beats. Start from `beats-v2`, `base` or another wave model.")


def _prepare(model: PreTrainedModel, tokenizer: EcgTokenizer, labelled: Labelled, task: str) -> None:
    """Set the problem, and the windows in which the pipeline will show the model a recording."""
    config = model.config
    config.problem_type = labelled.problem_type
    config.pools_windows = task not in PER_TOKEN
    if task == "waves":
        check_segmenter(model, tokenizer)
    elif not isinstance(tokenizer, EcgWaveTokenizer):
        config.window = config.window or _WINDOW_STEPS
    elif task in PER_TOKEN:
        config.window = getattr(config, "window", None) or _WINDOW_BEATS * len(tokenizer.fields) + 2
    else:
        config.window_seconds = getattr(config, "window_seconds", None) or _WINDOW_SECONDS


def load_start(base: PathLike, task: str) -> tuple[Any, Any]:
    """A checkpoint's backbone, or for waves the whole segmenter, and its tokenizer."""
    model, tokenizer = load_pair(base, AutoModelForTokenClassification if task == "waves" else AutoModel)
    _check_vocabulary(tokenizer, task, base)
    return model, tokenizer


def from_checkpoint(start: Any, tokenizer: EcgTokenizer, labelled: Labelled, task: str, seed: int) -> Any:
    """What `load_start` gave, under a new head. Waves keep their classes, and so their head."""
    if task == "waves":
        model = copy.deepcopy(start)
    else:
        kept = {name: value for name, value in start.config.to_dict().items() if name not in ABOUT_LABELS}
        config = type(start.config).from_dict(kept | label_settings(labelled.classes))
        head = AutoModelForTokenClassification if task in PER_TOKEN else AutoModelForSequenceClassification
        torch.manual_seed(seed)
        try:
            model = head.from_config(config).to(start.device)
        except ValueError as error:
            raise EcgError(f"{config.model_type} has no head for this task. Start from another checkpoint.") from error
        model.base_model.load_state_dict(start.state_dict())
    _prepare(model, tokenizer, labelled, task)
    return model


def _learned_vocabulary(architecture: str, train: Sequence[Item], task: str, seed: int) -> Any:
    recordings = (item.read() for item in train)
    if not hasattr(family_classes(architecture)["Config"], "latent_size"):
        second = task == "episodes" or architecture == "encoder"
        return EcgWaveTokenizer.train(recordings, preset="v2" if second else "default", seed=seed)
    if task == "waves":
        return train_timestep_tokenizer(recordings, preset="one_lead", steps=1000, seed=seed)
    names = [canonical_lead(name) for name in train[0].read().leads]
    leads = STANDARD_LEADS if set(names) >= set(STANDARD_LEADS) else names
    shape: dict[str, Any] = {"leads": leads, "latent_size": min(len(leads), 8)}
    shape |= {"leads": None, "normalize": True} if len(leads) == 1 else {}
    return train_timestep_tokenizer(recordings, steps=1000, seed=seed, **shape)


def from_scratch(
    architecture: str, vocabulary: PathLike | None, train: Sequence[Item], labelled: Labelled, task: str, seed: int
) -> tuple[Any, Any]:
    """A new model. Without a `vocabulary`, one of the kind that it reads is learned from the training side."""
    tokenizer = load_tokenizer(vocabulary) if vocabulary else _learned_vocabulary(architecture, train, task, seed)
    _check_vocabulary(tokenizer, task, vocabulary or architecture)
    model = build_model(architecture, tokenizer, labelled.classes, per_token=task in PER_TOKEN, seed=seed)
    _prepare(model, tokenizer, labelled, task)
    return model, tokenizer


def remember_leads(
    config: PreTrainedConfig, tokenizer: EcgTokenizer, cases: Sequence[Case], task: str, chosen: bool
) -> None:
    """Note in the config, and say, which leads the model reads. `chosen` is whether the caller named one."""
    config.leads = config.lead_counts = None
    if fixed := getattr(getattr(tokenizer, "steps", None), "leads", None):
        say(f"Reading {len(fixed)} leads: {', '.join(fixed)}.")
        return
    names = Counter(canonical_lead(name) for case in cases for name in case.leads)
    counts = [len(case.leads) for case in cases]
    if task != "waves" or chosen:  # a segmenter is for whichever lead it is asked about
        config.leads = [name for name, _ in names.most_common()]
        config.lead_counts = [min(counts), max(counts)]
    listed = "unnamed" if all(name.isdecimal() for name in names) else ", ".join(names)
    if chosen or task == "waves":
        say(f"Reading lead {listed}.")
    elif tokenizer.reads_all_leads:
        say(f"Reading every ECG lead of each recording, up to {max(counts)} leads: {listed}. --lead keeps to one.")
    else:
        say(f"This start reads one lead of each recording: {listed}. --lead picks another, and `base` reads them all.")
