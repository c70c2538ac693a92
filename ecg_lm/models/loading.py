"""Loading a model together with its own tokenizer. An adapter loads as the whole model that it makes of its base."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from accelerate.utils import send_to_device
from torch import inference_mode
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedConfig,
)

from ..errors import EcgError, require
from ..processes import in_parent, own_device, parent_has_gpu
from ..quiet import quietly
from ..storage import ADAPTER_CONFIG, ADAPTER_WEIGHTS, PathLike, resolve_folder, saved_json
from ..tokenization.base import EcgTokenizer
from .adapters import ADAPTER_HEADS, adapt_config, base_of
from .base import check_pair

_BATCH_METHODS = ("forward", "read")  # by which a corpus job gives a model its batches


def _is_adapter(folder: Path) -> bool:
    return (folder / ADAPTER_CONFIG).exists()


@quietly()
def load_tokenizer(name_or_path: PathLike) -> Any:
    """An ECG tokenizer from a shipped name, a folder or a Hub repository."""
    folder = Path(resolve_folder(name_or_path))
    if _is_adapter(folder) and not (folder / "tokenizer_config.json").exists():
        return load_tokenizer(base_of(folder))
    try:
        tokenizer = AutoTokenizer.from_pretrained(str(folder), trust_remote_code=False)
    except EcgError:
        raise
    except (OSError, ValueError) as error:
        raise EcgError(f"{name_or_path} cannot be loaded ({error}). Check the name, or copy it again.") from error
    if not isinstance(tokenizer, EcgTokenizer):
        raise EcgError(f"{name_or_path} holds no ECG tokenizer. Give a folder that this package saved.")
    return tokenizer


@quietly()
def save_merged(adapter: Path, folder: PathLike) -> None:
    """Save an adapter and its base as one model, with its tokenizer."""
    task = saved_json(adapter, ADAPTER_CONFIG).get("task_type")
    if not (adapter / ADAPTER_WEIGHTS).exists() or task not in ADAPTER_HEADS:
        raise EcgError(
            f"{adapter} holds an adapter without its weights or its task_type. "
            "Save `model.merge_and_unload()` and its tokenizer into a folder, and give that."
        )
    base = resolve_folder(base_of(adapter))
    config = load_config(base)
    if (adapter / "config.json").exists():
        config = config.from_pretrained(adapter)
    adapt_config(config, adapter)
    start = ADAPTER_HEADS[task].from_pretrained(base, config=config, ignore_mismatched_sizes=True)
    adapted = require("peft", "adapters").PeftModel.from_pretrained(start, adapter, torch_device="cpu")
    adapted.merge_and_unload().save_pretrained(folder)
    load_tokenizer(adapter).save_pretrained(folder)


@contextmanager
def _whole_model(folder: str) -> Iterator[str]:
    """The folder itself, unless it holds an adapter."""
    if not _is_adapter(Path(folder)):
        yield folder
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as merged:
        save_merged(Path(folder), merged)
        yield merged


@quietly()
def load_config(name_or_path: PathLike) -> PreTrainedConfig:
    """A model's config, from a shipped name, a folder or a Hub repository."""
    try:
        with _whole_model(resolve_folder(name_or_path)) as folder:
            return AutoConfig.from_pretrained(folder, trust_remote_code=False)
    except EcgError:
        raise
    except (OSError, ValueError) as error:
        raise EcgError(f"{name_or_path} holds no model's config.json. Give a model, not a vocabulary.") from error


def is_causal(config: PreTrainedConfig) -> bool:
    """Whether a model sees only the past. transformers also puts a causal head on an encoder, which sees the future."""
    if type(config) in MODEL_FOR_MASKED_LM_MAPPING:
        return bool(getattr(config, "is_decoder", False))
    return type(config) in MODEL_FOR_CAUSAL_LM_MAPPING


@quietly()
def load_pair(name_or_path: PathLike, auto_class: Any, model_type: str | None = None) -> tuple[Any, Any]:
    """A trained model on this process's device, and its tokenizer. One that lacks weights for its task is refused.

    A worker's model leaves its batches to the one copy that the parent has on its GPU.
    """
    folder = resolve_folder(name_or_path)
    tokenizer = load_tokenizer(folder)
    try:
        with _whole_model(folder) as whole:
            model, info = auto_class.from_pretrained(
                whole, output_loading_info=True, ignore_mismatched_sizes=True, trust_remote_code=False
            )
    except EcgError:
        raise
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0][:200]
        raise EcgError(f"{name_or_path} holds no model for this task ({cause}). Give another checkpoint.") from error
    model.name_or_path = model.config.name_or_path = folder
    if auto_class is AutoModelForCausalLM and not is_causal(model.config):
        raise EcgError(f"{name_or_path} is a masked model, which sees the future, so it cannot serve as a causal one.")
    # A stock masked model is saved without the pooler that its bare model has.
    missing = [key for key in info["missing_keys"] if not key.startswith("pooler.")]
    if missing or model_type not in (None, model.config.model_type):
        raise EcgError(f"{name_or_path} holds {model.config.architectures}, made for another task. Give another.")
    if info["mismatched_keys"]:
        raise EcgError(f"{name_or_path} has a head for another task, or a damaged config.json. Give another.")
    check_pair(model, tokenizer)
    if parent_has_gpu():
        for method in (method for method in _BATCH_METHODS if hasattr(model, method)):
            setattr(model, method, partial(_ask_parent, folder, auto_class, method))
    return model.to(own_device()).eval(), tokenizer


def _ask_parent(folder: str, auto_class: Any, method: str, *args: Any, **kwargs: Any) -> Any:
    return in_parent(partial(_run_for_worker, folder, auto_class, method, args, kwargs))


@cache
def _shared_model(folder: str, auto_class: Any) -> Any:
    return load_pair(folder, auto_class)[0]


def _run_for_worker(folder: str, auto_class: Any, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    model = _shared_model(folder, auto_class)
    args, kwargs = send_to_device((args, kwargs), model.device)
    with inference_mode():
        return send_to_device(getattr(model, method)(*args, **kwargs), "cpu")
