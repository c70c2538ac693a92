"""PEFT adapters that load on any machine, with their labels.

peft records an adapter's base as a path, and saves nothing of its config. Neither it nor transformers has a hook for
either, so the few methods concerned are wrapped. They act otherwise only on this package's checkpoints and models.
"""

import re
import warnings
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard
from safetensors import safe_open
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
)

from ..errors import EcgError, EcgWarning
from ..storage import ADAPTED_CONFIG, ADAPTER_CONFIG, ADAPTER_WEIGHTS, PathLike, pretrained, saved_json, write_json

ADAPTER_HEADS = {  # by peft's `task_type`
    "SEQ_CLS": AutoModelForSequenceClassification,
    "TOKEN_CLS": AutoModelForTokenClassification,
    "CAUSAL_LM": AutoModelForCausalLM,
    "FEATURE_EXTRACTION": AutoModel,
}
_BASE = "base_model_name_or_path"
_SHIPPED = re.compile(r"(?:.*[\\/])?ecg_lm[\\/]checkpoints[\\/]([\w-]+)[\\/]?")  # in any installation
_NEVER_RETRAINED = ("base", "base-v2", "lm-v2", "text")
_OF_THE_BASE = ("architectures", "auto_map", "dtype", "transformers_version")  # in a config


def _shipped_name(path: object) -> str | None:
    found = _SHIPPED.fullmatch(str(path))
    return found[1] if found else None


def local_base(path: Any) -> Any:
    """For a shipped checkpoint of an installation that is not here, this one's. Anything else stays as it is."""
    name = _shipped_name(path)
    return pretrained(name) if name and not Path(path).is_dir() else path


def base_of(adapter: Path) -> str:
    """The folder or Hub id of the model that an adapter changes."""
    return local_base(saved_json(adapter, ADAPTER_CONFIG).get(_BASE) or "")


def _finding_bases(load: Callable[..., Any]) -> Any:
    @wraps(load)
    def from_pretrained(cls: type, pretrained_model_name_or_path: PathLike, *args: Any, **kwargs: Any) -> Any:
        return load(cls, local_base(pretrained_model_name_or_path), *args, **kwargs)

    return classmethod(from_pretrained)


def register_shipped_bases() -> None:
    """Let the Auto classes, and so `pipeline` and peft's own, find the base that an adapter names."""
    for auto_class in (AutoConfig, AutoTokenizer, *ADAPTER_HEADS.values()):
        auto_class.from_pretrained = _finding_bases(auto_class.from_pretrained.__func__)


def adapt_config(config: PreTrainedConfig, adapter: Path) -> None:
    """Give the base's config an adapter's labels and head, in place. Of one without its config, count the labels."""
    saved = saved_json(adapter, ADAPTED_CONFIG)
    if saved and saved.get("checksum") != getattr(config, "checksum", None):
        raise EcgError(
            f"The adapter in {adapter} was trained on other weights than {base_of(adapter)} now holds. Merge it with "
            "`merge_and_unload()` under the release that it was trained with, or train it again."
        )
    if not saved and (name := _shipped_name(config.name_or_path)) not in (None, *_NEVER_RETRAINED):
        message = f"The adapter in {adapter} is right only if `{name}` has not been trained again since it was made."
        warnings.warn(f"{message} The changelog says which checkpoints were.", EcgWarning, stacklevel=2)
    names = list(saved.get("id2label", {}).values())
    if (adapter / ADAPTER_WEIGHTS).exists():
        with safe_open(adapter / ADAPTER_WEIGHTS, "pt") as weights:
            for key in (key for key in list(weights.keys()) if key.endswith("classifier.weight")):
                config.num_labels = weights.get_slice(key).get_shape()[0]
    config.update({key: value for key, value in saved.items() if key not in ("id2label", "label2id", *_OF_THE_BASE)})
    if names != [f"LABEL_{index}" for index in range(len(names))]:  # else the caller may have named them
        config.update({"id2label": dict(enumerate(names)), "label2id": {name: i for i, name in enumerate(names)}})


def complete_adapter(model: PreTrainedModel, folder: Path) -> None:
    """Add the model's config to an adapter that was just saved, and take this machine's paths out of it."""
    settings = saved_json(folder, ADAPTER_CONFIG)
    if name := _shipped_name(settings.get(_BASE)):
        write_json(folder / ADAPTER_CONFIG, settings | {_BASE: f"ecg_lm/checkpoints/{name}"})
    write_json(folder / ADAPTED_CONFIG, model.config.to_diff_dict())


def _unlink_local_base(card_file: Path, base: str) -> None:
    """The Hub refuses a card whose `base_model` is no Hub id."""
    if base and Path(base).is_dir() and card_file.exists():
        card = ModelCard.load(card_file)
        card.data.base_model = None
        card.data.tags = [tag for tag in card.data.tags or () if base not in tag]
        card.save(card_file)


@cache
def complete_saved_adapters() -> None:
    """From now on, `PeftModel.save_pretrained` completes the adapters of this package's models."""
    from peft import PeftModel

    save = PeftModel.save_pretrained

    @wraps(save)
    def save_pretrained(self: Any, save_directory: Any, *args: Any, **kwargs: Any) -> None:
        save(self, save_directory, *args, **kwargs)
        model = self.get_base_model()
        if model.__module__.startswith(f"{__package__}.") and kwargs.get("is_main_process", True):
            for name in kwargs.get("selected_adapters") or self.peft_config:
                complete_adapter(model, Path(save_directory, "" if name == "default" else name))
            _unlink_local_base(Path(save_directory, "README.md"), model.name_or_path)

    PeftModel.save_pretrained = save_pretrained  # type: ignore[method-assign]
