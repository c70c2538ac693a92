"""What the ECG pipelines share: how they are called, and running a model over a recording of any length."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from transformers import Pipeline, PreTrainedModel

from ..errors import EcgError, check_choice
from ..io.recording import RecordingLike, Source
from ..models.base import check_pair
from ..processes import on_cpu
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import run_each
from ..tokenization.encoding import Tokens, windows
from ..tokenization.vocabulary import CLS_ID, PAD_ID, SEP_ID
from .inputs import open_for, prepare_for

from .inputs import length_of, warn_if_implausible  # noqa: F401  # isort: skip  # FORWARD

CLASSIFIER_BATCH_TOKENS = 100_000
LANGUAGE_BATCH_TOKENS = 6000  # a stock model's attention and logits take far more memory a token
_DEFAULT_WINDOW = 512  # tokens, for a model that states none
_OVERLAP_GROUPS = 48  # at most; a window holds hundreds where there are only beat times
_BATCH_GROUPS = 5000  # the states of more token groups no longer fit a CPU's cache


def window_tokens(model: PreTrainedModel) -> int:
    """How many tokens a model is shown at once, without the two special ones."""
    return (getattr(model.config, "window", None) or _DEFAULT_WINDOW) - 2


def run_windows(
    model: PreTrainedModel,
    ids: np.ndarray,
    spans: Sequence[tuple[int, int]],
    batch_tokens: int = CLASSIFIER_BATCH_TOKENS,
    **options: Any,
) -> Iterator[tuple[int, Any]]:
    """Run the model on `[CLS] ids[start:stop] [SEP]` for each span. Yields each batch's first index and output."""
    size = max(1, batch_tokens // max((stop - start + 2 for start, stop in spans), default=1))
    for first in range(0, len(spans), size):
        part = spans[first : first + size]
        batch = np.full((len(part), max(stop - start for start, stop in part) + 2), PAD_ID)
        for row, (start, stop) in zip(batch, part, strict=True):
            row[0] = CLS_ID
            row[1 : stop - start + 1] = ids[start:stop]
            row[stop - start + 1] = SEP_ID
        input_ids = torch.from_numpy(batch).to(model.device)
        with torch.inference_mode():
            output = model(input_ids=input_ids, attention_mask=input_ids != PAD_ID, **options)
        yield first, output


def token_logits(model: PreTrainedModel, tokens: Tokens, chosen: np.ndarray) -> torch.Tensor:
    """`(chosen, labels)` for sorted token indices. Each is scored in the window in whose middle part it lies."""
    cuts = tokens.cuts()
    room = window_tokens(model)
    out = torch.empty(len(chosen), model.config.num_labels)
    if not len(chosen):
        return out
    group_tokens = len(tokens.ids) / (len(cuts) - 1)
    overlap = min(room // 4, int(_OVERLAP_GROUPS * group_tokens))
    spans = windows(cuts, room, overlap, overflow=True, from_right=False)
    spans[-1] = (min(spans[-1][0], int(cuts[np.searchsorted(cuts, cuts[-1] - room)])), spans[-1][1])
    starts, stops = np.array(spans).T
    owner = np.searchsorted((stops[:-1] + starts[1:]) / 2, chosen, side="right")
    needed, owner = np.unique(owner, return_inverse=True)
    spans, starts = [spans[window] for window in needed], starts[needed]
    batch_tokens = min(CLASSIFIER_BATCH_TOKENS, int(_BATCH_GROUPS * group_tokens))
    for first, output in run_windows(model, tokens.ids, spans, batch_tokens):
        mine = slice(*np.searchsorted(owner, [first, first + len(output.logits)]))
        rows = owner[mine] - first
        columns = chosen[mine] - starts[owner[mine]] + 1
        out[mine] = output.logits[torch.from_numpy(rows), torch.from_numpy(columns)].float().cpu()
    return out


def _has_trained_head(model: PreTrainedModel) -> bool:
    """Whether its head was saved with the checkpoint, or with a PEFT adapter that is loaded on top of it."""
    if any(adapter.modules_to_save for adapter in getattr(model, "peft_config", {}).values()):
        return True
    own = model.get_base_model() if hasattr(model, "get_base_model") else model
    return not model.config.architectures or type(own).__name__ in model.config.architectures


class EcgPipeline(Pipeline):
    """Takes a file's path, or any recording, beat times or batch that a tokenizer takes.

    `lead=` picks leads by name or number, `leads=` names an array's columns, and `max_bpm=` is for small animals.
    `unit=` says what the values are; a model that learned from mV refuses those whose unit is in doubt.
    """

    _load_tokenizer = True
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = False
    input_options: tuple[str, ...] = ("sampling_rate", "lead", "leads", "unit", "max_bpm")
    output_options: tuple[str, ...] = ()
    fills_printouts = True  # whether the leads of a printout are made whole from their median beats

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        check_pair(model, tokenizer)
        if not _has_trained_head(model):
            raise EcgError(
                f"The checkpoint holds an {model.config.architectures[0]}, so its head is not trained for "
                f"{kwargs.get('task') or type(self).__name__}. Use the pipeline of its own task, or fine-tune it."
            )
        if kwargs.get("device") is None and model.device.type == "cpu" and on_cpu():
            kwargs["device"] = "cpu"  # transformers would choose Apple's MPS unasked
        super().__init__(model.eval(), tokenizer, **kwargs)
        self.labels = [model.config.id2label[i] for i in range(model.config.num_labels)]

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        for name in options:
            check_choice("option", name, self.input_options + self.output_options)
        inputs = {name: options.pop(name) for name in self.input_options if name in options}
        return inputs, {}, options

    def __call__(
        self,
        inputs: RecordingLike | Iterable[RecordingLike],
        batch_size: int | None = None,
        num_workers: int | None = None,
        **options: Any,
    ) -> Any:
        """One result for a recording, a list for a batch, and an iterator for a generator or a data set.

        Recordings run one at a time and each one's windows are batched, so `batch_size` has no effect.
        """
        reading, _, output = self._sanitize_parameters(**options)

        def run(item: object, **chosen: object) -> object:
            return self.run_single(item, chosen, {}, self._postprocess_params | output)

        return run_each(run, inputs, self._preprocess_params | reading)

    def preprocess(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> dict[str, Any]:
        """The source as the model reads it, under `recording`."""
        source = self.prepared(open_for(self.model.config, input_, **options), max_bpm)
        return {"recording": source, "max_bpm": max_bpm}

    def prepared(self, source: Source, max_bpm: float | None = None) -> Source:
        return prepare_for(self.model.config, self.tokenizer, source, max_bpm, self.fills_printouts)

    def encode(self, inputs: dict[str, Any]) -> Tokens:
        """The tokens of what `preprocess` gave."""
        options = {} if inputs["max_bpm"] is None else {"max_bpm": inputs["max_bpm"]}
        return self.tokenizer.encode_recording(inputs["recording"], **options)
