"""Recordings and texts to the inputs of `EcgTextModel`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from transformers import AutoConfig, BatchEncoding, ProcessorMixin

from ..errors import EcgError
from ..io.recording import RecordingLike
from ..storage import PathLike, write_json
from ..tokenization.wave import EcgWaveTokenizer
from .configuration_text import DEFAULT_TEXT_MODEL
from .modeling_text import MOST_TOKENS, chosen_text_model, load_text_tokenizer

_HUB_OPTIONS = ("cache_dir", "local_files_only", "revision", "subfolder", "token")


def _is_text(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple) and all(isinstance(v, str) for v in value))


class EcgTextProcessor(ProcessorMixin):
    """Texts become `input_ids`, and recordings `ecg_input_ids`, each with its mask. Only texts need the text model."""

    def __init__(self, tokenizer: EcgWaveTokenizer, text_model: str = DEFAULT_TEXT_MODEL) -> None:
        self.tokenizer, self.text_model = tokenizer, text_model

    def __repr__(self) -> str:
        return f"{type(self).__name__}(text_model={self.text_model!r})"

    @classmethod
    def from_pretrained(cls, path: PathLike, text_model: str | None = None, **kwargs: Any) -> Self:
        options = {name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs}
        if text_model is None:
            try:
                text_model = AutoConfig.from_pretrained(path, trust_remote_code=False, **options).text_model
            except (OSError, ValueError):  # it was saved without its model
                text_model = DEFAULT_TEXT_MODEL
        return cls(EcgWaveTokenizer.from_pretrained(path, **options), text_model)

    def save_pretrained(self, save_directory: PathLike, **kwargs: Any) -> None:
        self.tokenizer.save_pretrained(save_directory, **kwargs)
        write_json(Path(save_directory, "processor_config.json"), {"processor_class": type(self).__name__})

    def __call__(
        self,
        text: str | Sequence[str] | None = None,
        recordings: RecordingLike | Iterable[RecordingLike] | None = None,
        *,
        return_tensors: str | None = None,
        padding: bool | str = True,
        **options: Any,
    ) -> BatchEncoding:
        """`recordings` and the options, such as `sampling_rate`, are as for the ECG tokenizer."""
        if text is not None and not _is_text(text):
            text, recordings = recordings, text  # type: ignore[assignment]
        if text is None and recordings is None:
            raise EcgError("There is nothing to process. Give text=, recordings=, or both.")
        inputs, shared = dict[str, object](), {"padding": padding, "return_tensors": return_tensors}
        if text is not None:
            if not text or not all(each.strip() for each in ([text] if isinstance(text, str) else text)):
                raise EcgError("A text is empty. Name a finding, such as 'atrial fibrillation'.")
            tokenizer = load_text_tokenizer(chosen_text_model(self.text_model))
            inputs |= tokenizer(text, truncation=True, max_length=MOST_TOKENS, return_token_type_ids=False, **shared)
        if recordings is not None:
            if _is_text(recordings):  # paths, which the ECG tokenizer would take for the names of tokens
                recordings = Path(recordings) if isinstance(recordings, str) else list(map(Path, recordings))  # type: ignore[arg-type]
            inputs |= {f"ecg_{name}": value for name, value in self.tokenizer(recordings, **shared, **options).items()}
        return BatchEncoding(inputs)
