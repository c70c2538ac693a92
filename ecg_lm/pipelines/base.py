"""What the ECG pipelines share: their inputs, their checks, and running a model over windows."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from transformers import Pipeline, PreTrainedModel

from ..errors import EcgError, EcgWarning, check_choice
from ..io.beat_times import BeatTimes, Source
from ..io.leads import is_ecg
from ..io.read import as_recording, as_source
from ..io.recording import Recording, RecordingLike
from ..models.base import check_pair
from ..processes import on_cpu
from ..signal.screening.printouts import with_whole_leads
from ..signal.screening.screen import screen
from ..tokenization.base import EcgTokenizer
from ..tokenization.batching import run_each
from ..tokenization.encoding import Tokens
from ..tokenization.vocabulary import CLS_ID, PAD_ID, SEP_ID
from .trained_leads import trained_leads

CLASSIFIER_BATCH_TOKENS = 100_000
_PLAUSIBLE_BPM = (25, 230)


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


def length_of(source: Source) -> int:
    """In samples."""
    return source.length if isinstance(source, BeatTimes) else len(source.signal)


def warn_if_implausible(tokens: Tokens, recording: Source, max_bpm: float | None = None) -> None:
    """A rate that few hearts keep up usually means a wrong sampling rate. `max_bpm` says that it is expected."""
    reads_beatless_time = tokens.group_spans is not None
    slowest, fastest = _PLAUSIBLE_BPM
    if len(tokens.peaks) < 3:
        clean = reads_beatless_time and np.diff(tokens.unreadable).sum() < length_of(recording) / 2  # as VF is
        if recording.duration > 6 and not clean:
            message = "No run of beats was found: the signal is unreadable, or its sampling rate is wrong."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return
    bpm = 60 * recording.sampling_rate / np.median(np.diff(tokens.peaks))
    if not slowest <= bpm <= (max_bpm or fastest):
        question = f"Is the sampling rate {recording.sampling_rate:g} Hz?"
        if isinstance(recording, BeatTimes):
            question = "Are the beat times in the unit, or at the sampling rate, that was given?"
        warnings.warn(f"The heart rate would be {bpm:.0f} a minute. {question}", EcgWarning, stacklevel=2)


def _has_trained_head(model: PreTrainedModel) -> bool:
    """Whether its head was saved with the checkpoint, or with a PEFT adapter that is loaded on top of it."""
    if any(adapter.modules_to_save for adapter in getattr(model, "peft_config", {}).values()):
        return True
    own = model.get_base_model() if hasattr(model, "get_base_model") else model
    return not model.config.architectures or type(own).__name__ in model.config.architectures


class EcgPipeline(Pipeline):
    """Takes a file's path, or any recording, beat times or batch that a tokenizer takes.

    `lead=` picks a lead by name or number, `leads=` names an array's columns, and `max_bpm=` is for small animals.
    """

    _load_tokenizer = True
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = False
    input_options: tuple[str, ...] = ("sampling_rate", "lead", "leads", "max_bpm")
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

    def read(self, source: RecordingLike, max_bpm: float | None = None, **options: Any) -> Source:
        """Beat times, or a screened recording with the leads that the model was trained on, unless `lead` picks one."""
        wanted = list(getattr(self.model.config, "leads", None) or ())
        if options.get("lead") is None and len(wanted) == 1 and not (is_ecg(wanted[0]) or wanted[0].isdecimal()):
            with suppress(EcgError):  # a file gives a channel that is not named as an ECG only when asked
                return as_recording(source, **(options | {"lead": wanted[0]}))
        found = as_source(source, **options)
        if isinstance(found, BeatTimes):
            return found
        # A model that was fine-tuned on columns with other names may well have learned from a pulse wave.
        found = screen(found, max_bpm, pulses=None if all(map(is_ecg, wanted)) else ())
        return trained_leads(with_whole_leads(found) if self.fills_printouts else found, self.model.config)

    def preprocess(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> dict[str, Any]:
        return {"recording": self.read(input_, max_bpm, **options), "max_bpm": max_bpm}

    def encode(self, inputs: dict[str, Any]) -> Tokens:
        """The tokens of what `preprocess` gave."""
        options = {} if inputs["max_bpm"] is None else {"max_bpm": inputs["max_bpm"]}
        if options and "steps" in self.tokenizer.vocabulary.settings:
            raise EcgError("This model reads time steps and knows nothing of beats. Leave max_bpm= out.")
        if isinstance(inputs["recording"], Recording):
            self.tokenizer.warn_about_units(inputs["recording"])
        elif "steps" in self.tokenizer.vocabulary.settings:
            raise EcgError("This model reads a signal, but only beat times were given. Give the ECG itself.")
        return self.tokenizer.encode_recording(inputs["recording"], **options)
