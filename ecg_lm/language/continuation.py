"""Continuing a recording with a causal language model."""

from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, LogitsProcessor, PreTrainedModel

from ..errors import EcgError
from ..io.read import as_source
from ..io.recording import RecordingLike
from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..models.loading import load_pair
from ..storage import PathLike
from ..tokenization.vocabulary import CLS_ID
from ..tokenization.wave import EcgWaveTokenizer
from .windows import window_tokens

_LONGEST_PROMPT = 16_384  # tokens, about five minutes


class _InOrder(LogitsProcessor):
    """Lets through only the field whose turn it is, so that every generated beat is whole."""

    def __init__(self, spans: list[range], start: int) -> None:
        self.spans, self.start = spans, start

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        span = self.spans[(input_ids.shape[1] - self.start) % len(self.spans)]
        allowed = torch.full_like(scores, -torch.inf)
        allowed[:, span.start : span.stop] = scores[:, span.start : span.stop]
        return allowed


def _beat_pattern(tokenizer: EcgWaveTokenizer, beat: np.ndarray) -> list[range]:
    """The ids that may stand at each position of a beat like this one: the same fields, and the same leads."""
    fields = [next(span for span in tokenizer.field_ids.values() if token in span) for token in beat.tolist()]
    leads = tokenizer.field_ids.get("LEAD_")
    return [range(token, token + 1) if span == leads else span for token, span in zip(beat, fields, strict=True)]


def _last_template(tokenizer: EcgWaveTokenizer, groups: list[np.ndarray]) -> list[int]:
    """What `wave-v2` draws an ordinary beat with. A legacy vocabulary has none."""
    opening = tokenizer.field_ids.get("USUAL", range(0))
    return next((group.tolist() for group in reversed(groups) if int(group[0]) in opening), [])


def _sample(model: PreTrainedModel, past: list[int], pattern: list[range], beats: int, temperature: float) -> list[int]:
    """`past` is whole beats. A model with a window sees the latest of them, so any number can follow."""
    width, ids = len(pattern), list(past)
    if isinstance(model, EcgDecoderForCausalLM):
        shown, at_once = _LONGEST_PROMPT, beats * width
    else:
        at_once = max(1, window_tokens(model) // width // 3) * width
        shown = 2 * at_once
    while (left := len(past) + beats * width - len(ids)) > 0:
        prompt = torch.tensor([[CLS_ID, *ids[-shown:]]], device=model.device)
        options = {"do_sample": True, "temperature": temperature, "max_new_tokens": min(at_once, left)}
        made = model.generate(prompt, logits_processor=[_InOrder(pattern, prompt.shape[1])], **options)
        ids += made[0, prompt.shape[1] :].tolist()
    return ids[len(past) :]


def continue_recording(
    recording: RecordingLike,
    sampling_rate: float | None = None,
    *,
    beats: int = 10,
    temperature: float = 0.8,
    seed: int = 0,
    model: PathLike = "lm-causal-v2",
) -> dict[str, Any]:
    """Sample the beats that might follow a recording.

    Returns:
        Their token `text`, and their rebuilt waveform as `array`, at the recording's `sampling_rate`.
    """
    if beats < 1 or temperature <= 0:
        raise EcgError(f"beats is {beats} and temperature {temperature}. Give numbers above zero.")
    network, tokenizer = load_pair(model, AutoModelForCausalLM)
    source = as_source(recording, sampling_rate)
    tokens = tokenizer.encode_recording(source)
    if not len(tokens.peaks):
        raise EcgError("No beats were found, so there is nothing to continue. Check the sampling rate and the lead.")
    groups = np.split(tokens.ids, tokens.cuts()[1:-1])
    past_beats = [groups[index] for index in np.searchsorted(tokens.cuts(), tokens.beat_starts())]
    pattern = _beat_pattern(tokenizer, past_beats[-1])
    alike = [beat for beat in past_beats if len(beat) == len(pattern)]
    past = tokens.ids if isinstance(network, EcgDecoderForCausalLM) else np.concatenate(alike)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        new = _sample(network, past.tolist(), pattern, beats, temperature)
    rate = source.sampling_rate
    waveform = tokenizer.to_signal(new + _last_template(tokenizer, groups), rate)
    return {"text": tokenizer.decode(new), "array": waveform, "sampling_rate": rate}
