"""The model that fine-tuning starts from: a checkpoint under a new head, or a new network."""

import copy
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from transformers import (
    AutoModel,
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    PreTrainedConfig,
    PreTrainedModel,
)

from ..errors import EcgError
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.recording import signal_only
from ..models import build_model
from ..models.base import ABOUT_LABELS, EcgConfig
from ..models.configuration_context import EcgContextConfig
from ..models.configuration_encoder import EcgEncoderV2Config
from ..models.covariates import Covariate
from ..models.families import family_classes, label_settings
from ..models.loading import load_pair, load_tokenizer
from ..pipelines.classification import token_room
from ..pipelines.inputs import BEAT_TIMES, SIGNALS
from ..signal.segments import SEGMENTS
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave.fields import TEMPLATE
from ..training import train_timestep_tokenizer
from .covariates import FEWEST_NAMED
from .encoding import Encoding
from .records import DEFAULT_BASE, DEFAULT_VOCABULARY, TASKS, LabelledData, Record, groups_of
from .windows import CONTEXTS

WINDOW_FAMILY = "context"
_WINDOW_BEATS, _WINDOW_SECONDS, _WINDOW_STEPS = 64, 30.0, 512
_ABOUT_TRAINING = (
    *ABOUT_LABELS,
    "covariates",
    "trained_on",
    "trained_seconds",
    "without_size",
    "component_spreads",
)  # not inherited from a base


class Base(NamedTuple):
    """A checkpoint's backbone, or for waves the whole segmenter. Windows need only its tokenizer."""

    model: PreTrainedModel | None
    tokenizer: EcgTokenizer


class Head(NamedTuple):
    """What a new model is to answer."""

    data: LabelledData
    covariates: list[Covariate]
    seed: int

    @property
    def per_token(self) -> bool:
        return TASKS[self.data.task].per_token

    def covariate_settings(self) -> dict[str, Any]:
        saved = [covariate._asdict() | {"categories": list(covariate.categories)} for covariate in self.covariates]
        return {"covariates": saved} if saved else {}

    def size_settings(self) -> dict[str, Any]:
        has_size = {record.has_size for record in self.data.records if record.has_signal}
        return {"without_size": True} if has_size == {False} else {}


def _check_vocabulary(tokenizer: EcgTokenizer, task: str, name: object) -> None:
    if task == "episodes" and not tokenizer.reads_all_leads:
        raise EcgError(
            f"{name} has no tokens for time without beats. Start from `episodes` or `base-v2`, or use wave-v2."
        )
    if task == "waves" and (isinstance(tokenizer, EcgWaveTokenizer) or tokenizer.steps.leads):
        raise EcgError(f"{name} is not a segmenter of one lead's time steps. Start from `waves`.")
    if task == "beats" and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError(f"{name} reads time steps, not beats. Start from `beats-v2`, `base-v2` or another wave model.")


def _prepare(model: PreTrainedModel, tokenizer: EcgTokenizer, head: Head) -> None:
    """Set the problem, and the windows in which the pipeline will show the model a recording."""
    config = model.config
    config.problem_type = head.data.problem_type
    if head.data.task == "survival":
        config.survival = {}
    config.pools_windows = not head.per_token
    config.vocabulary = tokenizer.vocabulary.fingerprint
    config.update(head.size_settings())
    window = getattr(config, "window", None)
    if head.data.task == "waves":
        if tuple(config.id2label.values()) != SEGMENTS:
            raise EcgError("This checkpoint is not a segmenter. Start from `waves`, or a model trained like it.")
        return
    if not isinstance(tokenizer, EcgWaveTokenizer):
        config.window = window or _WINDOW_STEPS
    elif head.per_token:
        config.window = window or _WINDOW_BEATS * len(tokenizer.fields) + 2
    else:
        config.window_seconds = getattr(config, "window_seconds", None) or _WINDOW_SECONDS
        return
    config.window = min(config.window, (token_room(config) or config.window) + 2)


def _load_backbone(base: PathLike) -> Base:
    try:
        return Base(*load_pair(base, AutoModel))
    except EcgError as error:
        try:  # a BERT that was pretrained as a masked model has no pooler yet
            masked, tokenizer = load_pair(base, AutoModelForMaskedLM)
        except EcgError:
            raise error from error.__cause__
        return Base(masked.base_model, tokenizer)


def load_base(name: PathLike, task: str) -> Base:
    if task == "windows":
        return Base(None, load_tokenizer(name))
    base = Base(*load_pair(name, AutoModelForTokenClassification)) if task == "waves" else _load_backbone(name)
    if base.model and isinstance(base.model.config, EcgContextConfig):
        raise EcgError(f"{name} labels windows, and is no start for another task. Start from `{DEFAULT_BASE}`.")
    _check_vocabulary(base.tokenizer, task, name)
    return base


def from_checkpoint(base: Base, head: Head) -> PreTrainedModel:
    """The base under a new head. Waves keep their classes, and so their head."""
    assert base.model
    if head.data.task == "waves":
        model = copy.deepcopy(base.model)
    else:
        if head.covariates and not isinstance(base.model.config, EcgConfig):
            raise EcgError(f"{base.model.config.model_type} has no head for covariates. Start from `{DEFAULT_BASE}`.")
        kept = {name: value for name, value in base.model.config.to_dict().items() if name not in _ABOUT_TRAINING}
        if "head_gain" in kept:  # which is for the small rates of `Trainer`
            kept["head_gain"] = 1.0
        if isinstance(base.model.config, EcgEncoderV2Config) and not head.per_token and not kept["head_sizes"]:
            kept["component_spreads"] = base.tokenizer.vocabulary.arrays[f"{TEMPLATE}.spread"].tolist()
        config = type(base.model.config).from_dict(kept | label_settings(head.data.classes) | head.covariate_settings())
        auto_class = AutoModelForTokenClassification if head.per_token else AutoModelForSequenceClassification
        torch.manual_seed(head.seed)
        try:
            model = auto_class.from_config(config).to(base.model.device)
        except ValueError as error:
            raise EcgError(f"{config.model_type} has no head for this task. Start from another checkpoint.") from error
        model.base_model.load_state_dict(base.model.state_dict(), strict=False)  # only one of them may have a pooler
    _prepare(model, base.tokenizer, head)
    return model


def window_model(tokenizer: EcgTokenizer, head: Head, context_seconds: float | None) -> PreTrainedModel:
    """Without `context_seconds`, it has the widest context that will be tried."""
    seconds = head.data.window_seconds
    assert seconds
    shape: dict[str, Any] = {
        "window_seconds": seconds,
        "context_seconds": max(CONTEXTS) * seconds if context_seconds is None else context_seconds,
        "reads_waves": all(record.has_signal for record in head.data.records),
    } | head.size_settings()
    return build_model(WINDOW_FAMILY, tokenizer, head.data.classes, per_token=True, seed=head.seed, **shape).eval()


def is_wave_family(architecture: str) -> bool:
    return not hasattr(family_classes(architecture)["Config"], "latent_size")


def _default_vocabulary(architecture: str, train: Sequence[Record], task: str, seed: int) -> EcgTokenizer:
    """`wave-v2` for a wave family. A timestep family's is learned from the training split, for its leads."""
    if is_wave_family(architecture):
        return load_tokenizer(DEFAULT_VOCABULARY)
    if not all(record.has_signal for record in train):
        raise EcgError(f"{architecture} reads a signal, and these are beat times. Leave out --architecture.")
    recordings = (signal_only(record.read()) for record in train)
    if task == "waves":
        return train_timestep_tokenizer(recordings, preset="one_lead", steps=1000, seed=seed)
    names = [canonical_lead(name) for name in signal_only(train[0].read()).leads]
    leads = STANDARD_LEADS if set(names) >= set(STANDARD_LEADS) else names
    shape: dict[str, Any] = {"leads": leads, "latent_size": min(len(leads), 8)}
    shape |= {"leads": None, "normalize": True} if len(leads) == 1 else {}
    return train_timestep_tokenizer(recordings, steps=1000, seed=seed, **shape)


def from_scratch(
    architecture: str, vocabulary: PathLike | None, train: Sequence[Record], head: Head
) -> tuple[PreTrainedModel, EcgTokenizer]:
    """A new model, with no pretrained weights."""
    task, seed = head.data.task, head.seed
    tokenizer = load_tokenizer(vocabulary) if vocabulary else _default_vocabulary(architecture, train, task, seed)
    _check_vocabulary(tokenizer, task, vocabulary or architecture)
    model = build_model(
        architecture, tokenizer, head.data.classes, per_token=head.per_token, seed=seed, **head.covariate_settings()
    )
    _prepare(model, tokenizer, head)
    return model, tokenizer


def remember_inputs(
    config: PreTrainedConfig, tokenizer: EcgTokenizer, train: Sequence[Encoding], task: str, lead_is_chosen: bool
) -> str:
    """Note in the config what the model learned from, for its pipeline. Returns a sentence that says which leads."""
    records = [encoding.record for encoding in train]
    config.trained_on = sorted({SIGNALS if record.has_signal else BEAT_TIMES for record in records})
    if not TASKS[task].per_token:
        config.trained_seconds = round(max(record.duration for record in records), 1)
    config.leads = config.lead_counts = None
    if BEAT_TIMES in config.trained_on and (task == "windows" or SIGNALS not in config.trained_on):
        return "Reading beat times alone."
    if fixed := getattr(getattr(tokenizer, "steps", None), "leads", None):
        return f"Reading {len(fixed)} leads: {', '.join(fixed)}."

    names = Counter(canonical_lead(name) for encoding in train for name in encoding.leads)
    counts = [len(encoding.leads) for encoding in train if encoding.leads]
    if task != "waves" or lead_is_chosen:  # a segmenter is for whichever lead it is asked about
        config.leads = [name for name, _ in names.most_common() if _is_safe_to_save(name, train)]
        config.lead_counts = [min(counts), max(counts)]
    listed = "unnamed" if all(name.isdecimal() for name in names) else ", ".join(names)
    if lead_is_chosen or task == "waves" or (tokenizer.reads_all_leads and max(counts) == 1):
        return f"Reading lead {listed}."
    if tokenizer.reads_all_leads:
        return f"Reading every ECG lead of each recording, up to {max(counts)} leads: {listed}. --lead keeps to one."
    return f"It reads one lead of each recording: {listed}. --lead picks another; `{DEFAULT_BASE}` reads all."


def _is_safe_to_save(lead: str, train: Sequence[Encoding]) -> bool:
    """A channel's name is free text, and one that few patients' files have may be theirs."""
    if lead in STANDARD_LEADS or lead.isdecimal():
        return True
    having = groups_of(encoding.record for encoding in train if lead in map(canonical_lead, encoding.leads))
    return len(having) >= min(FEWEST_NAMED, max(len(groups_of(encoding.record for encoding in train)), 2))
