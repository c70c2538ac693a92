"""Continuing a recording with a causal language model."""

from typing import Any

import torch
from transformers import AutoModelForCausalLM, LogitsProcessor

from ..errors import EcgError
from ..io.read import as_recording
from ..io.recording import RecordingLike
from ..models.loading import load_pair
from ..storage import PathLike
from ..tokenization.vocabulary import CLS_ID, NOISE_ID
from .windows import window_tokens


class _InOrder(LogitsProcessor):
    """Lets through only the field whose turn it is, so that every generated beat is whole."""

    def __init__(self, spans: list[range], start: int) -> None:
        self.spans, self.start = spans, start

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        span = self.spans[(input_ids.shape[1] - self.start) % len(self.spans)]
        allowed = torch.full_like(scores, -torch.inf)
        allowed[:, span.start : span.stop] = scores[:, span.start : span.stop]
        return allowed


def continue_recording(
    recording: RecordingLike,
    sampling_rate: float | None = None,
    *,
    beats: int = 10,
    temperature: float = 0.8,
    seed: int = 0,
    model: PathLike = "lm-causal",
) -> dict[str, Any]:
    """Sample the beats that might follow a recording.

    Returns:
        Their token `text`, and their rebuilt waveform as `array`, at the recording's `sampling_rate`.
    """
    if beats < 1 or temperature <= 0:
        raise EcgError(f"beats is {beats} and temperature {temperature}. Give numbers above zero.")
    network, tokenizer = load_pair(model, AutoModelForCausalLM)
    source = as_recording(recording, sampling_rate)
    ids = [i for i in tokenizer.encode_recording(source).ids[-2 * window_tokens(network) :].tolist() if i != NOISE_ID]
    if not ids:
        raise EcgError("No beats were found, so there is nothing to continue. Check the sampling rate and the lead.")
    spans = list(tokenizer.field_ids.values())
    width = len(tokenizer.fields)
    third = max(1, window_tokens(network) // width // 3) * width
    end = len(ids) + beats * width
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        while len(ids) < end:  # the window slides, so any number of beats can follow
            prompt = torch.tensor([[CLS_ID, *ids[-min(2 * third, len(ids) // width * width) :]]], device=network.device)
            options = {"do_sample": True, "temperature": temperature, "max_new_tokens": min(third, end - len(ids))}
            ids += network.generate(prompt, logits_processor=[_InOrder(spans, prompt.shape[1])], **options)[
                0, prompt.shape[1] :
            ].tolist()
    new, rate = ids[-beats * width :], source.sampling_rate
    return {"text": tokenizer.decode(new), "array": tokenizer.to_signal(new, rate), "sampling_rate": rate}
