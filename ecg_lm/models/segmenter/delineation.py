"""Running a segmenter over a lead of any length."""

from collections.abc import Sequence

import numpy as np
import torch
from transformers import PreTrainedModel

from ...io.recording import Recording
from ...signal.conditioning import blocks, to_samples
from ...signal.quality import find_unreadable
from ...signal.segments import END, NONE, PEAK, SEGMENTS, START, best_path, path_waves
from ...tokenization.timestep import EcgTimestepTokenizer
from ...tokenization.timestep.steps import prepare_steps
from ...tokenization.vocabulary import NOISE_ID

_BLOCK_SECONDS, _MARGIN_SECONDS = 900, 8
_BATCH = 16
_NO_WAVE = np.where(np.arange(len(SEGMENTS)) == NONE, 0, -20)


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
