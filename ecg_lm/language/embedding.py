"""What the language models give: embeddings, surprise, and continuations."""

from typing import Any

import numpy as np
import torch
from transformers import AutoModel, AutoModelForCausalLM, LogitsProcessor, PreTrainedModel

from ..errors import EcgError
from ..io.read import as_recording, is_batch
from ..io.recording import RecordingLike
from ..models.loading import load_pair
from ..pipelines.base import run_windows
from ..storage import PathLike
from ..tokenization.encoding import Tokens, windows
from ..tokenization.vocabulary import CLS_ID, NOISE_ID

_BATCH_TOKENS = 6000  # attention and the logits take far more memory a token than the classifiers do


def _room(model: PreTrainedModel) -> int:
    return (getattr(model.config, "window", None) or 512) - 2


def _embed(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    total = 0.0
    spans = windows(tokens.cuts(), _room(model), 0, overflow=True, from_right=False)
    for first, output in run_windows(model, tokens.ids, spans, _BATCH_TOKENS):
        for states, (start, stop) in zip(output.last_hidden_state, spans[first:], strict=False):
            total += states[1 : stop - start + 1].float().sum(0).cpu().numpy()
    return np.asarray(total / len(tokens.ids))


def embed(recordings: Any, sampling_rate: float | None = None, *, model: PathLike = "lm") -> np.ndarray:
    """The mean of a model's last states over a recording's tokens: `(size,)`, or `(recordings, size)` for a list."""
    network, tokenizer = load_pair(model, AutoModel)
    batched = is_batch(recordings) or hasattr(recordings, "with_format")
    vectors = [
        _embed(network, tokenizer.encode_recording(item, sampling_rate))
        for item in (recordings if batched else [recordings])
    ]
    return np.stack(vectors) if batched else vectors[0]


def beat_surprise(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """Each beat's negative log probability, in nats, given at least a quarter window of the beats before it."""
    spans = windows(tokens.cuts(), _room(model), _room(model) // 4, overflow=True, from_right=False)
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for first, output in run_windows(model, tokens.ids, spans, _BATCH_TOKENS, use_cache=False):
        for scores, (start, stop) in zip(
            output.logits.float().log_softmax(-1).cpu().numpy(), spans[first:], strict=False
        ):
            each[done:stop] = -scores[np.arange(done, stop) - start, tokens.ids[done:stop]]
            done = stop
    return np.bincount(tokens.beat_index + 1, each, len(tokens.peaks) + 1)[1:]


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
    ids = [i for i in tokenizer.encode_recording(source).ids[-2 * _room(network) :].tolist() if i != NOISE_ID]
    if not ids:
        raise EcgError("No beats were found, so there is nothing to continue. Check the sampling rate and the lead.")
    spans = list(tokenizer.field_ids.values())
    width = len(tokenizer.fields)
    third = max(1, _room(network) // width // 3) * width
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
