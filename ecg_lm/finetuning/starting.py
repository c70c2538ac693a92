"""The model and tokenizer that fine-tuning starts from."""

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
from ..io.beat_times import signal_only
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..models import build_model
from ..models.base import ABOUT_LABELS, EcgConfig
from ..models.context.configuration_context import EcgContextConfig
from ..models.covariates import Covariate
from ..models.families import family_classes, label_settings
from ..models.loading import load_pair, load_tokenizer
from ..pipelines.classification import BEAT_TIMES, SIGNALS
from ..pipelines.spans import token_room
from ..quiet import say
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.legacy.segmenter import check_segmenter
from ..tokenization.wave import EcgWaveTokenizer
from ..training import train_timestep_tokenizer
from .cases import Case
from .items import Item
from .loading import Labelled
from .tasks import DEFAULT_START, TASKS
from .windows import CONTEXTS

WINDOW_FAMILY = "context"
_WINDOW_BEATS, _WINDOW_SECONDS, _WINDOW_STEPS = 64, 30.0, 512
_ABOUT_TRAINING = (*ABOUT_LABELS, "covariates", "trained_on", "trained_seconds")  # not inherited from a start


class Start(NamedTuple):
    """A checkpoint's backbone, or for waves the whole segmenter. Windows need only its tokenizer."""

    model: PreTrainedModel | None
    tokenizer: EcgTokenizer


class Head(NamedTuple):
    """What a new model is to answer."""

    labelled: Labelled
    task: str
    covariates: list[Covariate]
    seed: int

    @property
    def per_token(self) -> bool:
        return TASKS[self.task].per_token

    def covariate_settings(self) -> dict[str, Any]:
        saved = [covariate._asdict() | {"categories": list(covariate.categories)} for covariate in self.covariates]
        return {"covariates": saved} if saved else {}


def _check_vocabulary(tokenizer: EcgTokenizer, task: str, name: object) -> None:
    if task == "episodes" and not tokenizer.reads_all_leads:
        raise EcgError(
            f"{name} has no tokens for time without beats. Start from `episodes` or `base-v2`, or use wave-v2."
        )
    if task == "beats" and not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError(f"{name} reads time steps, not beats. Start from `beats-v2`, `base-v2` or another wave model.")


def _prepare(model: PreTrainedModel, tokenizer: EcgTokenizer, head: Head) -> None:
    """Set the problem, and the windows in which the pipeline will show the model a recording."""
    config = model.config
    config.problem_type = head.labelled.problem_type
    config.pools_windows = not head.per_token
    config.vocabulary = tokenizer.vocabulary.fingerprint
    window = getattr(config, "window", None)
    if head.task == "waves":
        check_segmenter(model, tokenizer)
        return
    if not isinstance(tokenizer, EcgWaveTokenizer):
        config.window = window or _WINDOW_STEPS
    elif head.per_token:
        config.window = window or _WINDOW_BEATS * len(tokenizer.fields) + 2
    else:
        config.window_seconds = getattr(config, "window_seconds", None) or _WINDOW_SECONDS
        return
    config.window = min(config.window, (token_room(config) or config.window) + 2)


def _load_backbone(base: PathLike) -> Start:
    try:
        return Start(*load_pair(base, AutoModel))
    except EcgError as error:
        try:  # a BERT that was pretrained as a masked model has no pooler yet
            masked, tokenizer = load_pair(base, AutoModelForMaskedLM)
        except EcgError:
            raise error from error.__cause__
        return Start(masked.base_model, tokenizer)


def load_start(base: PathLike, task: str) -> Start:
    if task == "windows":
        return Start(None, load_tokenizer(base))
    start = Start(*load_pair(base, AutoModelForTokenClassification)) if task == "waves" else _load_backbone(base)
    if start.model and isinstance(start.model.config, EcgContextConfig):
        raise EcgError(f"{base} labels windows, and is no start for another task. Start from `{DEFAULT_START}`.")
    _check_vocabulary(start.tokenizer, task, base)
    return start


def from_checkpoint(start: Start, head: Head) -> PreTrainedModel:
    """The start under a new head. Waves keep their classes, and so their head."""
    assert start.model
    if head.task == "waves":
        model = copy.deepcopy(start.model)
    else:
        if head.covariates and not isinstance(start.model.config, EcgConfig):
            raise EcgError(f"{start.model.config.model_type} has no head for covariates. Start from `{DEFAULT_START}`.")
        kept = {name: value for name, value in start.model.config.to_dict().items() if name not in _ABOUT_TRAINING}
        if "head_gain" in kept:  # which is for the small rates of `Trainer`
            kept["head_gain"] = 1.0
        config = type(start.model.config).from_dict(
            kept | label_settings(head.labelled.classes) | head.covariate_settings()
        )
        auto_class = AutoModelForTokenClassification if head.per_token else AutoModelForSequenceClassification
        torch.manual_seed(head.seed)
        try:
            model = auto_class.from_config(config).to(start.model.device)
        except ValueError as error:
            raise EcgError(f"{config.model_type} has no head for this task. Start from another checkpoint.") from error
        model.base_model.load_state_dict(start.model.state_dict(), strict=False)  # only one of them may have a pooler
    _prepare(model, start.tokenizer, head)
    return model


def window_model(tokenizer: EcgTokenizer, head: Head, context_seconds: float | None) -> PreTrainedModel:
    """Without `context_seconds`, it has the widest context that will be tried."""
    seconds = head.labelled.window_seconds
    assert seconds
    shape: dict[str, Any] = {
        "window_seconds": seconds,
        "context_seconds": max(CONTEXTS) * seconds if context_seconds is None else context_seconds,
        "reads_waves": all(item.has_signal for item in head.labelled.items),
    }
    return build_model(WINDOW_FAMILY, tokenizer, head.labelled.classes, per_token=True, seed=head.seed, **shape).eval()


def _learned_vocabulary(architecture: str, train: Sequence[Item], task: str, seed: int) -> EcgTokenizer:
    if not all(item.has_signal for item in train):
        raise EcgError("A vocabulary cannot be learned from beat times. Give --tokenizer wave-v2.")
    recordings = (signal_only(item.read()) for item in train)
    config = family_classes(architecture)["Config"]
    if not hasattr(config, "latent_size"):
        needs_v2 = task == "episodes" or config.embeds_values
        return EcgWaveTokenizer.train(recordings, preset="v2" if needs_v2 else "default", seed=seed, held_out=())
    if task == "waves":
        return train_timestep_tokenizer(recordings, preset="one_lead", steps=1000, seed=seed)
    names = [canonical_lead(name) for name in signal_only(train[0].read()).leads]
    leads = STANDARD_LEADS if set(names) >= set(STANDARD_LEADS) else names
    shape: dict[str, Any] = {"leads": leads, "latent_size": min(len(leads), 8)}
    shape |= {"leads": None, "normalize": True} if len(leads) == 1 else {}
    return train_timestep_tokenizer(recordings, steps=1000, seed=seed, **shape)


def from_scratch(
    architecture: str, vocabulary: PathLike | None, train: Sequence[Item], head: Head
) -> tuple[PreTrainedModel, EcgTokenizer]:
    """A new model. Without a `vocabulary`, one of the kind that it reads is learned from the training side."""
    task, seed = head.task, head.seed
    tokenizer = load_tokenizer(vocabulary) if vocabulary else _learned_vocabulary(architecture, train, task, seed)
    _check_vocabulary(tokenizer, task, vocabulary or architecture)
    model = build_model(
        architecture, tokenizer, head.labelled.classes, per_token=head.per_token, seed=seed, **head.covariate_settings()
    )
    _prepare(model, tokenizer, head)
    return model, tokenizer


def remember_inputs(
    config: PreTrainedConfig, tokenizer: EcgTokenizer, cases: Sequence[Case], task: str, lead_is_chosen: bool
) -> None:
    """Note in the config what the model learned from, so that its pipeline can warn of other input."""
    config.trained_on = sorted({SIGNALS if case.item.has_signal else BEAT_TIMES for case in cases})
    if not TASKS[task].per_token:
        config.trained_seconds = round(max(case.item.duration for case in cases), 1)
    if BEAT_TIMES in config.trained_on and (task == "windows" or SIGNALS not in config.trained_on):
        config.leads = config.lead_counts = None
        say("Reading beat times alone.")
    else:
        _remember_leads(config, tokenizer, [case for case in cases if case.leads], task, lead_is_chosen)


def _remember_leads(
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
        say(
            f"This start reads one lead of each recording: {listed}. --lead picks another; `{DEFAULT_START}` reads all."
        )
