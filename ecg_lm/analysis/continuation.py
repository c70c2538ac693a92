"""What a causal language model expects: the beats that might follow a recording, and how unexpected each one was."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, LogitsProcessor, PreTrainedModel

from ..errors import EcgError
from ..io.leads import LeadChoice
from ..io.recording import RecordingLike
from ..models.loading import load_pair
from ..models.modeling_decoder import EcgDecoderForCausalLM
from ..models.running import one_thread_an_operation
from ..pipelines.base import LANGUAGE_BATCH_TOKENS, run_windows, window_tokens
from ..pipelines.inputs import leads_read, open_for, prepare_for, warn_if_implausible
from ..signal.threads import progress_bar
from ..storage import PathLike
from ..tokenization.encoding import Tokens, windows
from ..tokenization.vocabulary import CLS_ID
from ..tokenization.wave import EcgWaveTokenizer

# The other fields compare a beat with earlier ones. Once it is known to be odd, they are expected, and only add noise.
SURPRISING_FIELDS = ("RR", "P", "QRS", "SIZE", "WIDTH")
_REMEMBERED_TOKENS = 65_536  # about twenty minutes of two leads, which bounds the memory that scoring takes
_LONGEST_PROMPT = 16_384  # tokens, about five minutes


class _Sampler(LogitsProcessor):
    """Draws each token from the field whose turn it is, so that every generated beat is whole.

    It has a generator of its own, so the caller's random state is neither read nor changed on any device.
    """

    def __init__(self, pattern: list[range], temperature: float, seed: int, on_beat: Callable[[], object]) -> None:
        self.pattern, self.temperature, self.on_beat = pattern, temperature, on_beat
        self.generator = torch.Generator().manual_seed(seed)
        self.drawn = 0

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        span = self.pattern[self.drawn % len(self.pattern)]
        chances = (scores[0, span.start : span.stop].cpu().double() / self.temperature).softmax(0)
        token = span[int(torch.multinomial(chances, 1, generator=self.generator))]
        self.drawn += 1
        if self.drawn % len(self.pattern) == 0:
            self.on_beat()
        only = torch.full_like(scores, -torch.inf)
        only[:, token] = 0
        return only


def _beat_pattern(tokenizer: EcgWaveTokenizer, beat: np.ndarray) -> list[range]:
    """The ids that may stand at each position of a beat like this one: the same fields, and the same leads."""
    fields = [next(span for span in tokenizer.field_ids.values() if token in span) for token in beat.tolist()]
    leads = tokenizer.field_ids.get("LEAD_")
    return [range(token, token + 1) if span == leads else span for token, span in zip(beat, fields, strict=True)]


def _last_template(tokenizer: EcgWaveTokenizer, groups: list[np.ndarray]) -> list[int]:
    """What `wave-v2` draws an ordinary beat with. Any other vocabulary has none."""
    opening = tokenizer.field_ids.get("USUAL", range(0))
    return next((group.tolist() for group in reversed(groups) if int(group[0]) in opening), [])


def _sample(model: PreTrainedModel, past: list[int], beats: int, sampler: _Sampler) -> list[int]:
    """`past` is whole beats. A model with a window sees the latest of them, so any number can follow."""
    width, ids = len(sampler.pattern), list(past)
    if isinstance(model, EcgDecoderForCausalLM):
        shown, at_once = _LONGEST_PROMPT, beats * width
    else:
        at_once = max(1, window_tokens(model) // width // 3) * width
        shown = 2 * at_once
    while (left := len(past) + beats * width - len(ids)) > 0:
        prompt = torch.tensor([[CLS_ID, *ids[-shown:]]], device=model.device)
        options = {"do_sample": False, "temperature": 1.0, "max_new_tokens": min(at_once, left)}
        made = model.generate(prompt, logits_processor=[sampler], **options)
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
    lead: LeadChoice = None,
    unit: str | None = None,
) -> dict[str, Any]:
    """Sample the beats that might follow a recording. `lead` and `unit` are as for the pipelines.

    Returns:
        Their token `text`, their rebuilt waveform as `array` at the recording's `sampling_rate`, and the `leads`
        that the model read.
    """
    if beats < 1 or not temperature > 0:
        raise EcgError(f"beats is {beats} and temperature {temperature}. Give numbers above zero.")
    network, tokenizer = load_pair(model, AutoModelForCausalLM)
    source = open_for(network.config, recording, sampling_rate=sampling_rate, lead=lead, unit=unit)
    source = prepare_for(network.config, tokenizer, source, fill_printouts=False)
    tokens = tokenizer.encode_recording(source)
    if not len(tokens.peaks):
        raise EcgError("No beats were found, so there is nothing to continue. Check the sampling rate and the lead.")
    warn_if_implausible(tokens, source)
    groups = np.split(tokens.ids, tokens.cuts()[1:-1])
    past_beats = [groups[index] for index in np.searchsorted(tokens.cuts(), tokens.beat_starts())]
    pattern = _beat_pattern(tokenizer, past_beats[-1])
    alike = [beat for beat in past_beats if len(beat) == len(pattern)]
    past = tokens.ids if isinstance(network, EcgDecoderForCausalLM) else np.concatenate(alike)
    with progress_bar(None, "generating", beats, "beat") as progress:
        new = _sample(network, past.tolist(), beats, _Sampler(pattern, temperature, seed, progress.update))
    rate = source.sampling_rate
    waveform = tokenizer.to_signal(new + _last_template(tokenizer, groups), rate)
    return {
        "text": tokenizer.decode(new),
        "array": waveform,
        "sampling_rate": rate,
        "leads": leads_read(source, tokenizer),
    }


def _stock_losses(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """`(tokens,)`, each given at least a quarter of the model's window."""
    spans = windows(tokens.cuts(), window_tokens(model), window_tokens(model) // 4, overflow=True, from_right=False)
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for first, output in run_windows(model, tokens.ids, spans, LANGUAGE_BATCH_TOKENS, use_cache=False):
        rows = output.logits.float().log_softmax(-1).cpu().numpy()
        for scores, (start, stop) in zip(rows, spans[first:], strict=False):
            each[done:stop] = -scores[np.arange(done, stop) - start, tokens.ids[done:stop]]
            done = stop
    return each


@torch.inference_mode()
def _decoder_losses(model: EcgDecoderForCausalLM, tokens: Tokens, only: np.ndarray) -> np.ndarray:
    """`(tokens,)`, each given the recording so far, or at least some minutes of it. Zero but for the ids in `only`."""
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for start, stop in windows(tokens.cuts(), _REMEMBERED_TOKENS, _REMEMBERED_TOKENS // 8, True, from_right=False):
        input_ids = torch.from_numpy(np.append(CLS_ID, tokens.ids[start:stop]))[None].to(model.device)
        each[done:stop] = model.token_losses(input_ids, only=only)[0, 1 + done - start :].nan_to_num().cpu().numpy()
        done = stop
    return each


def beat_surprise(model: PreTrainedModel, tokenizer: EcgWaveTokenizer, tokens: Tokens) -> np.ndarray:
    """Each beat's negative log probability, in nats. For the decoder, that of its `SURPRISING_FIELDS`."""
    if isinstance(model, EcgDecoderForCausalLM):
        only = np.concatenate([tokenizer.field_ids[field] for field in SURPRISING_FIELDS])
        with one_thread_an_operation():
            losses = _decoder_losses(model, tokens, only)
    else:
        losses = _stock_losses(model, tokens)
    return np.bincount(tokens.beat_index + 1, losses, len(tokens.peaks) + 1)[1:]
