"""What every model shares: presets, the format version, and checks on saving and loading."""

import dataclasses
import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from safetensors import SafetensorError
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import cached_file

from ..errors import EcgError, check_choice
from ..remote_code import SharedByImport, add_remote_code
from ..storage import (
    ADAPTED_CONFIG,
    ADAPTER_CONFIG,
    ADAPTER_WEIGHTS,
    FORMAT_VERSION,
    PathLike,
    atomic_folder,
    check_format,
)
from ..tokenization.base import EcgTokenizer
from .adapters import adapt_config, complete_adapter, complete_saved_adapters, local_base

_PEFT_PREFIX = "base_model.model."
_UNRECORDED = "further training on data that was not recorded; before that, whatever is listed below"
_CONFIGS_ARE_DATACLASSES = dataclasses.is_dataclass(PreTrainedConfig)  # not in the first releases of transformers 5
# The end of our class's name, for each Auto class.
_ENDINGS = {
    "AutoConfig": "Config",
    "AutoModel": "Model",
    "AutoModelForSequenceClassification": "ForSequenceClassification",
    "AutoModelForTokenClassification": "ForTokenClassification",
    "AutoModelForMaskedLM": "ForMaskedLM",
    "AutoModelForCausalLM": "ForCausalLM",
}
_CLASS_FACTS = {"presets", "embeds_values", "summarizes_at_cls"}  # of a family, and so not saved
ABOUT_LABELS = ("id2label", "label2id", "problem_type", "thresholds", "decoding", "needs_beats", "survival")


class EcgConfig(SharedByImport, PreTrainedConfig):
    """Base class.

    Attributes:
        embeds_values: The family reads `wave-v2` alone, and its embeddings hold the tokens' values.
        summarizes_at_cls: The family's state at `[CLS]` stands for the recording.
        vocabulary: The fingerprint of the tokenizer whose ids the model reads.
        window: The most tokens that pipelines show the model at once; None for whole recordings.
        training_record: What the weights were trained on, and the command that rebuilds them.
        checksum: Of the weights as last saved.
        leads: The names of the leads that it was fine-tuned on, which its pipeline then looks for.
        lead_counts: The fewest and the most of those leads that one of its recordings had.
        pools_windows: It learned to judge a long recording by `pool_windows`, not by its windows' mean score.

    A saved config may also hold `without_size`, if the model learned from values with no unit, and `needs_beats`, if
    it never learned from time without beats and so must not score any. One that gives a log hazard has `survival`.
    """

    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    embeds_values: ClassVar[bool] = False
    summarizes_at_cls: ClassVar[bool] = False

    format_version: int = FORMAT_VERSION
    vocabulary: str | None = None
    window: int | None = None
    training_record: dict[str, Any] | None = None
    checksum: str | None = None
    leads: list[str] | None = None
    lead_counts: list[int] | None = None
    pools_windows: bool = False
    dropout: float = 0.1

    if not _CONFIGS_ARE_DATACLASSES:

        def __init__(self, **kwargs: Any) -> None:
            for kind in (kind for kind in type(self).__mro__ if issubclass(kind, EcgConfig)):
                for name in inspect.get_annotations(kind).keys() - _CLASS_FACTS:
                    setattr(self, name, kwargs.pop(name, getattr(self, name)))
            self.__post_init__(**kwargs)

    def __post_init__(self, **kwargs: Any) -> None:
        check_format(self.format_version, "The model")
        (super().__post_init__ if _CONFIGS_ARE_DATACLASSES else super().__init__)(**kwargs)

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Asked for another number of labels, a config forgets what it knew of the saved ones."""
        asked = kwargs.get("num_labels") or len(kwargs.get("id2label") or ())
        if asked and asked != len(config_dict.get("id2label") or "01"):
            config_dict = {name: value for name, value in config_dict.items() if name not in ABOUT_LABELS}
        return super().from_dict(config_dict, **kwargs)

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        """A named size, fitted to a tokenizer's vocabulary, with any further changes."""
        check_choice(f"{cls.model_type} preset", preset, ["default", *cls.presets])
        settings = tokenizer.model_settings() if tokenizer is not None else {}
        if unknown := [name for name in settings if not hasattr(cls, name)]:
            raise EcgError(
                f"{cls.model_type} cannot read the ids of {type(tokenizer).__name__} (it has no {unknown[-1]}). "
                "Use the other kind of tokenizer, or another architecture."
            )
        return cls(**(settings | cls.presets.get(preset, {}) | changes))


def inherited_record(record: dict[str, Any] | None) -> dict[str, Any]:
    """The training record of weights that were changed, outside this package, since `record` was written."""
    earlier = [line for line in (record or {}).get("data", []) if line != _UNRECORDED]
    return {"data": [_UNRECORDED, *earlier]}


def _checksum(state: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(state):
        digest.update(name.encode() + state[name].detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def _adapter_folder(options: dict[str, Any]) -> Path | None:
    """From the `adapter_kwargs` by which an Auto class says that the model is the base of an adapter."""
    if not (name := options.get("_adapter_model_path")):
        return None
    hub = {key: options[key] for key in ("token", "revision", "subfolder") if key in options}
    for optional in (ADAPTED_CONFIG, ADAPTER_WEIGHTS):
        cached_file(name, optional, _raise_exceptions_for_missing_entries=False, **hub)
    return Path(cached_file(name, ADAPTER_CONFIG, **hub)).parent


class EcgPreTrainedModel(SharedByImport, PreTrainedModel):
    """Base class. Layers start as torch starts them; saving is atomic; damaged weights are refused."""

    base_model_prefix = "backbone"
    _as_loaded: tuple[str, Any] | None = None  # the weights' checksum and their training record

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for given in (*args, *kwargs.values()):
            check_ids_vocabulary(self.config, given)
        return super().__call__(*args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "peft_config":  # by which peft marks a model that it gives an adapter
            complete_saved_adapters()
        super().__setattr__(name, value)

    def _init_weights(self, module: nn.Module) -> None:
        # Early releases of transformers 5 call this on loaded layers too, and it would reset a batch norm's statistics.
        own: list[torch.Tensor] = [*module.parameters(recurse=False)] or [*module.buffers(recurse=False)]
        loaded = own and all(getattr(tensor, "_is_hf_initialized", False) for tensor in own)
        if hasattr(module, "reset_parameters") and not loaded:
            module.reset_parameters()  # type: ignore[operator]

    def add_remote_code(self, folder: PathLike) -> None:
        if self._hf_peft_config_loaded:  # so only the adapter was saved
            complete_adapter(self, Path(folder))
            return
        prefix = self.config_class.__name__.removesuffix("Config")
        family = sys.modules[type(self).__module__]
        classes = {auto: prefix + end for auto, end in _ENDINGS.items() if hasattr(family, prefix + end)}
        add_remote_code(folder, "config.json", "modeling_ecg", "ecg_lm.models", classes)

    def save_pretrained(self, save_directory: PathLike, is_main_process: bool = True, **kwargs: Any) -> None:
        if not self._hf_peft_config_loaded:  # an adapter keeps the checksum of its base
            self.config.checksum = _checksum(kwargs.get("state_dict") or self.state_dict())
        checksum, record = self._as_loaded or (self.config.checksum, None)
        if checksum != self.config.checksum and record == self.config.training_record:
            self.config.training_record = inherited_record(self.config.training_record)
        if kwargs.get("push_to_hub") or not is_main_process:
            super().save_pretrained(save_directory, is_main_process, **kwargs)
            return
        with atomic_folder(save_directory) as folder:
            super().save_pretrained(folder, **kwargs)
            self.add_remote_code(folder)

    def load_adapter(self, *args: Any, **kwargs: Any) -> Any:
        """Early releases of transformers 5 pass over a saved adapter's weights, and would leave them random."""
        info = super().load_adapter(*args, **kwargs)
        if any(key.startswith(_PEFT_PREFIX) for key in getattr(info, "unexpected_keys", ())):
            raise EcgError(
                "The adapter's weights were not loaded. If it was trained on this model, upgrade transformers, or "
                "load it with `peft.PeftModel.from_pretrained(model, folder)`."
            )
        return info

    @classmethod
    def from_pretrained(
        cls, path: PathLike | None, *args: Any, output_loading_info: bool = False, **kwargs: Any
    ) -> Any:
        damaged, path = f"The model in {path} is damaged", local_base(path)
        if adapter := _adapter_folder(kwargs.get("adapter_kwargs") or {}):
            adapt_config(kwargs["config"], adapter)
            kwargs["ignore_mismatched_sizes"] = True  # the adapter brings its own head
        try:
            model, info = super().from_pretrained(path, *args, output_loading_info=True, **kwargs)
        except SafetensorError as error:
            raise EcgError(f"{damaged} ({error}). Copy or download it again.") from error
        # Another head, size or precision changes the weights on purpose.
        as_saved = model.config.architectures == [cls.__name__] and not info["mismatched_keys"]
        comparable = as_saved and model.config.checksum and model.dtype in (torch.float32, torch.float64)
        on_hand = not (model._hf_peft_config_loaded or any(value.is_meta for value in model.state_dict().values()))
        checksum = _checksum(model.state_dict()) if on_hand else None
        if comparable and on_hand and checksum != model.config.checksum:
            raise EcgError(
                f"{damaged}: its weights do not match the checksum in config.json. Copy or download it again."
            )
        model._as_loaded = checksum and (checksum, model.config.training_record)
        return (model, info) if output_loading_info else model


def check_vocabulary(config: PreTrainedConfig, given: str | None) -> None:
    """Refuse the fingerprint of a vocabulary other than the model's own, if both are known."""
    if given and (expected := getattr(config, "vocabulary", None)) not in (None, given):
        raise EcgError(
            f"The model was trained with another vocabulary ({expected}) than this tokenizer's ({given}), "
            "so the ids would mean other waves. Load the tokenizer saved with the model."
        )


def check_ids_vocabulary(config: PreTrainedConfig, input_ids: object) -> None:
    """A tokenizer marks the tensor of ids that it gives with its vocabulary's fingerprint."""
    check_vocabulary(config, getattr(input_ids, "vocabulary", None))


def check_pair(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None) -> None:
    """Refuse a tokenizer other than the one that the model was trained with."""
    if not isinstance(tokenizer, EcgTokenizer):
        raise EcgError(f"{type(tokenizer).__name__} is not an ECG tokenizer. Load the one saved with the model.")
    check_format(getattr(model.config, "format_version", FORMAT_VERSION), "The model")
    check_vocabulary(model.config, tokenizer.vocabulary.fingerprint)
    if (size := getattr(model.config, "vocab_size", len(tokenizer))) < len(tokenizer):
        raise EcgError(
            f"The model was trained with another vocabulary, of {size:,} tokens and not {len(tokenizer):,}. "
            "Load the tokenizer saved with the model."
        )
