"""What the ECG pipelines share: how they are called, and running a model over a recording of any length."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from transformers import Pipeline, PreTrainedModel

from ..errors import EcgError, check_choice
from ..io.recording import RecordingLike, Source
from ..models.base import check_pair
from ..models.heads import TokenClassifier
from ..models.running import by_row, padded
from ..processes import on_cpu
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import Calls, Steps, run_calls
from ..tokenization.encoding import Tokens, windows, with_special_tokens
from ..tokenization.vocabulary import PAD_ID
from .inputs import CableCheck, cable_notes, open_for, prepare_for

CLASSIFIER_BATCH_TOKENS = 100_000
LANGUAGE_BATCH_TOKENS = 6000  # a stock model's attention and logits take far more memory a token
_DEFAULT_WINDOW = 512  # tokens, for a model that states none
_OVERLAP_GROUPS = 48  # at most; a window holds hundreds where there are only beat times
_BATCH_GROUPS = 5000  # the states of more token groups no longer fit a CPU's cache


Case = dict[str, Any]  # what a pipeline knows of one recording; each step adds to it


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
    """Run the model on some spans of one recording's ids, in order. Yields each batch's first index and output."""
    size = max(1, batch_tokens // max((stop - start + 2 for start, stop in spans), default=1))
    for first in range(0, len(spans), size):
        rows = [with_special_tokens(ids[start:stop]) for start, stop in spans[first : first + size]]
        input_ids = padded(rows).to(model.device)
        with torch.inference_mode():
            output = model(input_ids=input_ids, attention_mask=input_ids != PAD_ID, **options)
        yield first, output


def _token_windows(tokens: Tokens, chosen: np.ndarray, room: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The ids of each window in whose middle part some `chosen` tokens lie, and the places of those in it."""
    if not len(chosen):
        return
    cuts = tokens.cuts()
    overlap = min(room // 4, int(_OVERLAP_GROUPS * len(tokens.ids) / (len(cuts) - 1)))
    spans = windows(cuts, room, overlap, overflow=True, from_right=False)
    spans[-1] = (min(spans[-1][0], int(cuts[np.searchsorted(cuts, cuts[-1] - room)])), spans[-1][1])
    middles = [(stop + start) / 2 for (_, stop), (start, _) in pairwise(spans)]
    for (start, stop), own in zip(spans, np.split(chosen, np.searchsorted(chosen, middles)), strict=True):
        if len(own):
            yield with_special_tokens(tokens.ids[start:stop]), own - start + 1


def token_logits(model: PreTrainedModel, batch: Sequence[Tokens], chosen: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each recording, `(chosen, labels)` at some sorted indices of its tokens.

    They are arrays, since torch would wake all its threads for a softmax of ten rows.
    """
    room, options = window_tokens(model), {"skip_cls": True} if isinstance(model, TokenClassifier) else {}
    found = [window for each in zip(batch, chosen, strict=True) for window in _token_windows(*each, room)]
    group_tokens = sum(len(tokens.ids) for tokens in batch) / max(1, sum(len(tokens.cuts()) - 1 for tokens in batch))

    def read(input_ids: torch.Tensor, indices: list[int]) -> list[np.ndarray]:
        logits = model(input_ids=input_ids, attention_mask=input_ids != PAD_ID, **options).logits
        return [row[found[index][1]] for index, row in zip(indices, logits.float().cpu().numpy(), strict=True)]

    batch_tokens = min(CLASSIFIER_BATCH_TOKENS, int(_BATCH_GROUPS * group_tokens))
    logits = by_row(model, read, [ids for ids, _ in found], batch_tokens)
    in_order = np.concatenate([np.empty((0, model.config.num_labels), np.float32), *logits])
    return np.split(in_order, np.cumsum([len(own) for own in chosen], dtype=int))[:-1]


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
    checks_cables: CableCheck = "now"  # as for `prepare_for`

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

        Recordings run `batch_size` at a time; by default, up to 256 short ones. One of a batch that cannot be
        used is named in a warning, and has None for its result.
        """
        reading, _, output = self._sanitize_parameters(**options)
        finish = partial(self.postprocess, **(self._postprocess_params | output))
        steps = Steps(self.open, self.prepare, self.run_batch, finish, itemgetter("recording"))
        calls = Calls.of(inputs, self._preprocess_params | reading)
        return run_calls(steps, calls, self.task or "scoring", self._batch_size if batch_size is None else batch_size)

    def preprocess(self, input_: RecordingLike, **options: Any) -> Case:
        return self.prepare(self.open(input_, **options))

    def open(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> Case:
        """The source, under `recording`."""
        return {"recording": open_for(self.model.config, input_, **options), "max_bpm": max_bpm}

    def prepare(self, case: Case) -> Case:
        """With the source as the model reads it."""
        return case | {"recording": self.prepared(case["recording"], case["max_bpm"])}

    def prepared(self, source: Source, max_bpm: float | None = None) -> Source:
        return prepare_for(self.model.config, self.tokenizer, source, max_bpm, self.fills_printouts, self.checks_cables)

    def encode_each(self, batch: Sequence[Case]) -> list[Tokens]:
        """The tokens of each of what `preprocess` gave."""
        calls = [(case["recording"], {"max_bpm": case["max_bpm"]}) for case in batch]
        return self.tokenizer.encode_calls(calls, total=len(calls))

    def encode(self, case: Case) -> Tokens:
        return self.encode_each([case])[0]

    def logits(self, batch: Sequence[Tokens]) -> list[np.ndarray]:
        """For a model that labels tokens: each recording's `(scored_tokens, labels)`."""
        return token_logits(self.model, batch, list(map(self.scored_tokens, batch)))

    def scored_tokens(self, tokens: Tokens) -> np.ndarray:
        """The indices of the tokens whose labels count."""
        return tokens.beat_starts()

    def tokenized(self, batch: Sequence[Case]) -> list[Case]:
        """Add the `tokens`, and the `notes` on the cables that follow from them."""
        cases = [case | {"tokens": tokens} for case, tokens in zip(batch, self.encode_each(batch), strict=True)]
        notes = cable_notes(self.tokenizer, map(itemgetter("recording", "tokens", "max_bpm"), cases))
        return [case | {"notes": own} for case, own in zip(cases, notes, strict=True)]

    def run_batch(self, batch: Sequence[Case]) -> list[Case]:
        """Add all that `postprocess` reads, with the `logits`."""
        cases = self.tokenized(batch)
        outputs = zip(cases, self.logits([case["tokens"] for case in cases]), strict=True)
        return [case | {"logits": logits} for case, logits in outputs]

    def _forward(self, input_tensors: Case, **unused: Any) -> Case:
        return self.run_batch([input_tensors])[0]
