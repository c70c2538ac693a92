"""The sequence-to-sequence segmenter, and running it over a lead of any length."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import Recording
from ..signal.conditioning import blocks, to_samples
from ..signal.quality import find_unreadable
from ..signal.segments import END, NONE, PEAK, SEGMENTS, START, best_path, path_waves
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.timestep.steps import prepare_steps
from ..tokenization.vocabulary import NOISE_ID
from .configuration_segmenter import EcgSegmenterConfig
from .heads import Encoded, TokenClassifier
from .layers import MaskedConv, Recurrent, length_mask, masked_mean, repeat_positions, zero_padding
from .timestep_input import TimestepBackbone

_STEP_FEATURES = 8
_BLOCK_SECONDS, _MARGIN_SECONDS = 900, 8
_BATCH = 16
_NO_WAVE = np.where(np.arange(len(SEGMENTS)) == NONE, 0, -20)


class EcgSegmenterModel(TimestepBackbone):
    """The decoder climbs back to a quarter of the rate; a linear layer then spreads each state over its four steps."""

    config_class = EcgSegmenterConfig

    def __init__(self, config: EcgSegmenterConfig) -> None:
        super().__init__(config)
        sizes = [config.latent_size, *config.conv_sizes]
        self.encoder = nn.ModuleList(MaskedConv(a, b, config.kernel_size, 2) for a, b in pairwise(sizes))
        self.recurrent = Recurrent(
            sizes[-1], config.hidden_size, config.num_hidden_layers, config.dropout, config.bidirectional
        )
        climb = [self.recurrent.size, *sizes[-2:1:-1]]
        self.narrow = nn.ModuleList(nn.Conv1d(a, b, 1) for a, b in pairwise(climb))
        self.decoder = nn.ModuleList(MaskedConv(2 * size, size, 5) for size in climb[1:])
        self.repeat = 2 ** (len(self.encoder) - len(self.decoder))
        self.spread = nn.Conv1d(climb[-1], self.repeat * _STEP_FEATURES, 3, padding=1) if self.encoder else None
        self.state_size = self.pooled_size = _STEP_FEATURES if self.encoder else self.recurrent.size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        steps, total, position = self.embed(input_ids, mask, inputs_embeds)
        x, lengths, skips = steps.to(self.recurrent.dtype).transpose(1, 2), total, []
        for layer in self.encoder:
            skips.append((x, lengths))
            x, lengths = layer(x, lengths)
        states = self.recurrent(x.transpose(1, 2), lengths)
        if self.spread is not None:
            x = zero_padding(states.transpose(1, 2), lengths)
            for narrow, layer, (skip, lengths) in zip(self.narrow, self.decoder, skips[::-1], strict=False):
                wider = zero_padding(repeat_positions(narrow(x), 2, skip.shape[2]), lengths)
                x, _ = layer(torch.cat([wider, skip], 1), lengths)
            states = self.spread(x).transpose(1, 2).reshape(x.shape[0], -1, _STEP_FEATURES)
            states = states.index_select(1, torch.arange(steps.shape[1], device=x.device))
        return Encoded(states, masked_mean(states, length_mask(total, states.shape[1])), position)


class EcgSegmenterForTokenClassification(TokenClassifier):
    config_class = EcgSegmenterConfig
    backbone_class = EcgSegmenterModel

    @classmethod
    def from_arrays(cls, config: EcgSegmenterConfig, arrays: Mapping[str, np.ndarray]) -> Self:
        """The model whose weights a wave vocabulary holds."""
        with torch.random.fork_rng([]):  # loading a tokenizer must not move the caller's random state
            model = cls(config)
        model.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return model.eval()

    def delineate(self, tokenizer: EcgTimestepTokenizer, lead: Recording) -> np.ndarray:
        """`(waves, 4)`: kind, start, peak and end, in the lead's own samples."""
        return delineate(self, tokenizer, lead)


def check_segmenter(model: PreTrainedModel, tokenizer: object) -> None:
    """Refuse a model or tokenizer that does not label the time steps of one lead with the six segments."""
    one_lead = isinstance(tokenizer, EcgTimestepTokenizer) and tokenizer.steps.leads is None
    if not one_lead or tuple(model.config.id2label.values()) != SEGMENTS:
        raise EcgError("This checkpoint is not a segmenter. Use `waves`, or a model trained like it.")


def segment_logits(model: PreTrainedModel, ids: np.ndarray) -> np.ndarray:
    """`(steps, 7)`. Windows overlap, and each step's scores come from the window in whose middle part it lies."""
    size = min(model.config.window or len(ids), len(ids))
    starts = np.unique(np.minimum(np.arange(0, len(ids), max(1, size * 4 // 5)), len(ids) - size))
    edges = [0, *(starts[:-1] + size + starts[1:]) // 2, len(ids)]
    logits = np.empty((len(ids), len(SEGMENTS)), np.float32)
    for first in range(0, len(starts), _BATCH):
        batch = torch.from_numpy(ids[starts[first : first + _BATCH, None] + np.arange(size)]).to(model.device)
        with torch.inference_mode():
            scores = model(input_ids=batch).logits.float().cpu().numpy()
        for i, row in enumerate(scores, first):
            logits[edges[i] : edges[i + 1]] = row[edges[i] - starts[i] : edges[i + 1] - starts[i]]
    logits[ids == NOISE_ID] = _NO_WAVE
    return logits


def _pooled(
    model: PreTrainedModel, tokenizer: EcgTimestepTokenizer, logits: np.ndarray, others: Sequence[Recording]
) -> np.ndarray:
    """The mean of one lead's scores and the other leads', each of which counts only where it is readable."""
    counts = np.ones((len(logits), 1), np.float32)
    for other in others:
        prepared = prepare_steps(other, tokenizer.steps)
        usable = ~prepared.gap
        scale = tokenizer.steps.rate / other.sampling_rate
        for start, stop in find_unreadable(other.signal[:, 0], other.sampling_rate):
            usable[int(start * scale) : int(np.ceil(stop * scale))] = False
        logits = logits + segment_logits(model, tokenizer.encode_steps(prepared)) * usable[:, None]
        counts[usable] += 1
    return logits / counts


def delineate(
    model: PreTrainedModel, tokenizer: EcgTimestepTokenizer, lead: Recording, others: Sequence[Recording] = ()
) -> np.ndarray:
    """`(waves, 4)`: kind, start, peak and end, in the lead's own samples. Waves that touch a gap are left out.

    `others` are simultaneous leads that share in placing the boundaries.
    """
    rate = tokenizer.steps.rate
    found = [np.empty((0, 4), np.int64)]
    sizes = (int(seconds * lead.sampling_rate) for seconds in (_BLOCK_SECONDS, _MARGIN_SECONDS))
    last_end = 0
    for low, start, stop, high in blocks(len(lead.signal), *sizes):
        piece, *rest = (Recording(one.signal[low:high], one.sampling_rate, one.leads) for one in (lead, *others))
        prepared = prepare_steps(piece, tokenizer.steps)
        logits = _pooled(model, tokenizer, segment_logits(model, tokenizer.encode_steps(prepared)), rest)
        logits[prepared.gap] = _NO_WAVE
        waves = path_waves(best_path(logits), prepared.signal[:, 0], rate)
        touches_gap = prepared.gap[waves[:, START] - 1] | prepared.gap[waves[:, END]]
        waves = waves[~touches_gap]
        waves[:, START:] = low + to_samples(waves[:, START:], rate, lead.sampling_rate, high - low)
        # Blocks overlap by a second here; a wave that both found is kept from the first.
        fresh = (waves[:, PEAK] > max(last_end, start - lead.sampling_rate)) & (waves[:, PEAK] < stop)
        waves = waves[fresh & (waves[:, END] > waves[:, START])]
        waves[:, START] = np.maximum(waves[:, START], last_end)
        last_end = waves[:, END].max(initial=last_end)
        found.append(waves)
    return np.concatenate(found)
