"""The sequence-to-sequence segmenter, and running it over a lead of any length."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise, zip_longest
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import Recording
from ..signal.conditioning import Conditioned, blocks, to_samples
from ..signal.quality import find_unreadable
from ..signal.segments import END, NONE, PEAK, SEGMENTS, START, best_path, path_waves
from ..signal.threads import progress_bar
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.timestep.steps import prepare_steps
from ..tokenization.vocabulary import NOISE_ID
from .configuration_segmenter import EcgSegmenterConfig
from .heads import Encoded, TokenClassifier
from .layers import MaskedConv, Recurrent, length_mask, masked_mean, repeat_positions, zero_padding
from .running import by_row
from .timestep_input import TimestepBackbone

_STEP_FEATURES = 8
_BLOCK_SECONDS, _MARGIN_SECONDS = 900, 8
_BATCH_STEPS = 80_000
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
        return delineate_each(self, tokenizer, [[lead]])[0]


def check_segmenter(model: PreTrainedModel, tokenizer: object) -> None:
    """Refuse a model or tokenizer that does not label the time steps of one lead with the six segments."""
    one_lead = isinstance(tokenizer, EcgTimestepTokenizer) and tokenizer.steps.leads is None
    if not one_lead or tuple(model.config.id2label.values()) != SEGMENTS:
        raise EcgError("This checkpoint is not a segmenter. Use `waves`, or a model trained like it.")


def row_logits(model: PreTrainedModel, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`(steps, 7)` for each row of ids, which is read whole."""
    found = by_row(model, lambda ids, _: model(input_ids=ids).logits.float().cpu().numpy(), rows, _BATCH_STEPS)
    return [logits[: len(row)] for logits, row in zip(found, rows, strict=True)]


def _windows(length: int, window: int | None) -> list[tuple[slice, slice]]:
    """Overlapping windows of the steps, each with its middle part as a slice of itself. Those parts tile the steps."""
    size = min(window or length, length)
    starts = np.unique(np.minimum(np.arange(0, length, max(1, size * 4 // 5)), length - size))
    edges = [0, *(starts[:-1] + size + starts[1:]) // 2, length]
    parts = zip(starts, pairwise(edges), strict=True)
    return [(slice(start, start + size), slice(low - start, high - start)) for start, (low, high) in parts]


def each_segment_logits(model: PreTrainedModel, leads: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`(steps, 7)` for each lead's ids, of any length."""
    windows = [_windows(len(ids), model.config.window) for ids in leads]
    scores = iter(row_logits(model, [ids[at] for ids, own in zip(leads, windows, strict=True) for at, _ in own]))
    found = [np.concatenate([next(scores)[middle] for _, middle in own]) for own in windows]
    for logits, ids in zip(found, leads, strict=True):
        logits[ids == NOISE_ID] = _NO_WAVE
    return found


def segment_logits(model: PreTrainedModel, ids: np.ndarray) -> np.ndarray:
    """`(steps, 7)` for one lead's ids."""
    return each_segment_logits(model, [ids])[0]


def _pooled(
    leads: Sequence[Recording], steps: Sequence[Conditioned], scores: list[np.ndarray], rate: float
) -> np.ndarray:
    """The mean of the first lead's scores and the other leads', each of which counts only where it is readable."""
    total, counts = scores[0], np.ones((len(scores[0]), 1), np.float32)
    for other, prepared, logits in zip(leads[1:], steps[1:], scores[1:], strict=True):
        usable, scale = ~prepared.gap, rate / other.sampling_rate
        for start, stop in find_unreadable(other.signal[:, 0], other.sampling_rate):
            usable[int(start * scale) : int(np.ceil(stop * scale))] = False
        total = total + logits * usable[:, None]
        counts[usable] += 1
    return total / counts


def _block_waves(
    model: PreTrainedModel, tokenizer: EcgTimestepTokenizer, batch: Sequence[Sequence[Recording]]
) -> Iterator[np.ndarray]:
    """`delineate_each` for blocks, which are held in memory whole."""
    rate = tokenizer.steps.rate
    prepared = [[prepare_steps(lead, tokenizer.steps) for lead in leads] for leads in batch]
    scores = iter(each_segment_logits(model, [tokenizer.encode_steps(lead) for own in prepared for lead in own]))
    for leads, steps in zip(batch, prepared, strict=True):
        signal, gap = steps[0]
        logits = _pooled(leads, steps, list(islice(scores, len(leads))), rate)
        logits[gap] = _NO_WAVE
        waves = path_waves(best_path(logits), signal[:, 0], rate)
        waves = waves[~(gap[waves[:, START] - 1] | gap[waves[:, END]])]
        waves[:, START:] = to_samples(waves[:, START:], rate, leads[0].sampling_rate, len(leads[0].signal))
        yield waves


def delineate_each(
    model: PreTrainedModel, tokenizer: EcgTimestepTokenizer, batch: Sequence[Sequence[Recording]]
) -> list[np.ndarray]:
    """`(waves, 4)` for each: kind, start, peak and end, in its own samples. Waves that touch a gap are left out.

    Each item is a lead, and then any simultaneous ones that share in placing its boundaries.
    """
    spans = []
    for lead, *_ in batch:
        sizes = (int(seconds * lead.sampling_rate) for seconds in (_BLOCK_SECONDS, _MARGIN_SECONDS))
        spans.append(blocks(len(lead.signal), *sizes))
    found = [[np.empty((0, 4), np.int64)] for _ in batch]
    last_ends = [0] * len(batch)
    turns = list(zip_longest(*spans))  # every lead's first block, then the second of those that have one
    for turn in progress_bar(turns, "delineating", len(turns), "part"):
        going = [(index, *span) for index, span in enumerate(turn) if span]
        pieces = [
            [Recording(lead.signal[low:high], lead.sampling_rate, lead.leads) for lead in batch[index]]
            for index, low, _, _, high in going
        ]
        for (index, low, start, stop, _), waves in zip(going, _block_waves(model, tokenizer, pieces), strict=True):
            waves[:, START:] += low
            # Blocks overlap by a second here; a wave that both found is kept from the first.
            earliest = max(last_ends[index], start - batch[index][0].sampling_rate)
            waves = waves[(waves[:, PEAK] > earliest) & (waves[:, PEAK] < stop) & (waves[:, END] > waves[:, START])]
            waves[:, START] = np.maximum(waves[:, START], last_ends[index])
            last_ends[index] = waves[:, END].max(initial=last_ends[index])
            found[index].append(waves)
    return list(map(np.concatenate, found))
