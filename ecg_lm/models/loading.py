"""Loading a model together with its own tokenizer."""

from typing import Any

from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedConfig,
)

from ..errors import EcgError
from ..processes import process_state
from ..quiet import quietly
from ..storage import PathLike, resolve_folder
from ..tokenization.base import EcgTokenizer
from .base import check_pair


@quietly()
def load_tokenizer(name_or_path: PathLike) -> Any:
    """An ECG tokenizer from a shipped name, a folder or a Hub repository."""
    try:
        tokenizer = AutoTokenizer.from_pretrained(resolve_folder(name_or_path), trust_remote_code=False)
    except EcgError:
        raise
    except (OSError, ValueError) as error:
        raise EcgError(f"{name_or_path} cannot be loaded ({error}). Check the name, or copy it again.") from error
    if not isinstance(tokenizer, EcgTokenizer):
        raise EcgError(f"{name_or_path} holds no ECG tokenizer. Give a folder that this package saved.")
    return tokenizer


@quietly()
def load_config(name_or_path: PathLike) -> PreTrainedConfig:
    """A model's config, from a shipped name, a folder or a Hub repository."""
    try:
        return AutoConfig.from_pretrained(resolve_folder(name_or_path), trust_remote_code=False)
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
    """A trained model on Accelerate's device, and its tokenizer. One that lacks weights for its task is refused."""
    tokenizer = load_tokenizer(name_or_path)
    folder = resolve_folder(name_or_path)
    try:
        model, info = auto_class.from_pretrained(
            folder, output_loading_info=True, ignore_mismatched_sizes=True, trust_remote_code=False
        )
    except EcgError:
        raise
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0][:200]
        raise EcgError(f"{name_or_path} holds no model for this task ({cause}). Give another checkpoint.") from error
    if auto_class is AutoModelForCausalLM and not is_causal(model.config):
        raise EcgError(f"{name_or_path} is a masked model, which sees the future, so it cannot serve as a causal one.")
    # A stock masked model is saved without the pooler that its bare model has.
    missing = [key for key in info["missing_keys"] if not key.startswith("pooler.")]
    if missing or model_type not in (None, model.config.model_type):
        raise EcgError(f"{name_or_path} holds {model.config.architectures}, made for another task. Give another.")
    if info["mismatched_keys"]:
        raise EcgError(f"{name_or_path} has a head for another task, or a damaged config.json. Give another.")
    check_pair(model, tokenizer)
    return model.to(process_state().device).eval(), tokenizer
