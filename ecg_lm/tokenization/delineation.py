"""Running a segmenter over a lead of any length, for its pipeline and for wave vocabularies that embed one.

The model is reached only through the Auto classes, so this layer imports none of the package's models.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForTokenClassification

from ..errors import EcgError
from ..io.recording import Recording
from ..signal.conditioning import blocks, to_samples
from ..signal.quality import find_unreadable
from ..signal.segments import NONE, SEGMENTS, best_path, path_waves
from ..storage import resolve_folder
from .steps import prepare_steps
from .timestep import EcgTimestepTokenizer
from .vocabulary import NOISE_ID, Vocabulary, prefixed

_BLOCK_SECONDS, _MARGIN_SECONDS = 900, 8
_BATCH = 16
_NO_WAVE = np.where(np.arange(len(SEGMENTS)) == NONE, 0, -20)


def segment_logits(model: Any, ids: np.ndarray) -> np.ndarray:
    """`(steps, 7)`. Windows overlap, and each step's scores come from the window in whose middle part it lies."""
    size = min(model.config.window or len(ids), len(ids))
    starts = np.unique(np.minimum(np.arange(0, len(ids), max(1, size * 4 // 5)), len(ids) - size))
    edges = [0, *(starts[:-1] + size + starts[1:]) // 2, len(ids)]
    logits = np.empty((len(ids), len(SEGMENTS)), np.float32)
    for first in range(0, len(starts), _BATCH):
        batch = torch.from_numpy(ids[starts[first : first + _BATCH, None] + np.arange(size)]).to(model.device)
        with torch.no_grad():
            scores = model(input_ids=batch).logits.float().cpu().numpy()
        for i, row in enumerate(scores, first):
            logits[edges[i] : edges[i + 1]] = row[edges[i] - starts[i] : edges[i + 1] - starts[i]]
    logits[ids == NOISE_ID] = _NO_WAVE
    return logits


def _pooled(model: Any, tokenizer: EcgTimestepTokenizer, logits: np.ndarray, others: Sequence[Recording]) -> np.ndarray:
    """The mean of one lead's scores and the other leads', each of which counts only where it is readable."""
    counts = np.ones((len(logits), 1), np.float32)
    for other in others:
        prepared = prepare_steps(other, tokenizer.steps)
        usable, scale = ~prepared.gap, tokenizer.steps.rate / other.sampling_rate
        for start, stop in find_unreadable(other.signal[:, 0], other.sampling_rate):
            usable[int(start * scale) : int(np.ceil(stop * scale))] = False
        logits = logits + segment_logits(model, tokenizer.encode_steps(prepared)) * usable[:, None]
        counts[usable] += 1
    return logits / counts


def delineate(
    model: Any, tokenizer: EcgTimestepTokenizer, lead: Recording, others: Sequence[Recording] = ()
) -> np.ndarray:
    """`(waves, 4)`: kind, start, peak and end, in the lead's own samples. Waves that touch a gap are left out.

    `others` are simultaneous leads that share in placing the boundaries.
    """
    rate, found = tokenizer.steps.rate, [np.empty((0, 4), np.int64)]
    sizes = (int(seconds * lead.sampling_rate) for seconds in (_BLOCK_SECONDS, _MARGIN_SECONDS))
    last_end = 0
    for low, start, stop, high in blocks(len(lead.signal), *sizes):
        piece, *rest = (Recording(one.signal[low:high], one.sampling_rate, one.leads) for one in (lead, *others))
        prepared = prepare_steps(piece, tokenizer.steps)
        logits = _pooled(model, tokenizer, segment_logits(model, tokenizer.encode_steps(prepared)), rest)
        logits[prepared.gap] = _NO_WAVE
        waves = path_waves(best_path(logits), prepared.signal[:, 0], rate)
        waves = waves[~(prepared.gap[waves[:, 1] - 1] | prepared.gap[waves[:, 3]])]
        waves[:, 1:] = low + to_samples(waves[:, 1:], rate, lead.sampling_rate, high - low)
        # Blocks overlap by a second here; a wave that both found is kept from the first.
        fresh = (waves[:, 2] > max(last_end, start - lead.sampling_rate)) & (waves[:, 2] < stop)
        waves = waves[fresh & (waves[:, 3] > waves[:, 1])]
        waves[:, 1] = np.maximum(waves[:, 1], last_end)
        last_end = waves[:, 3].max(initial=last_end)
        found.append(waves)
    return np.concatenate(found)


def check_segmenter(model: Any, tokenizer: Any) -> None:
    """Refuse a model or tokenizer that does not label the time steps of one lead with the six segments."""
    one_lead = isinstance(tokenizer, EcgTimestepTokenizer) and tokenizer.steps.leads is None
    if not one_lead or tuple(model.config.id2label.values()) != SEGMENTS:
        raise EcgError("This checkpoint is not a segmenter. Use `waves`, or a model trained like it.")


def embed_segmenter(name_or_path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A segmenter and its tokenizer as settings and arrays that a wave vocabulary can hold."""
    folder = resolve_folder(name_or_path)
    model, vocabulary = (
        AutoModelForTokenClassification.from_pretrained(folder),
        EcgTimestepTokenizer.from_pretrained(folder),
    )
    check_segmenter(model, vocabulary)
    config = {
        k: v for k, v in model.config.to_diff_dict().items() if k not in ("id2label", "label2id", "training_record")
    }
    arrays = prefixed("segmenter", {name: value.numpy() for name, value in model.state_dict().items()})
    settings = {"config": config, "tokenizer": vocabulary.vocabulary.settings}
    return settings, arrays | prefixed("segmenter_tokenizer", vocabulary.vocabulary.arrays)


class EmbeddedSegmenter:
    """The segmenter inside a wave vocabulary."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        saved = vocabulary.settings["segmenter"]
        self.tokenizer = EcgTimestepTokenizer(
            vocabulary=Vocabulary(saved["tokenizer"], vocabulary.under("segmenter_tokenizer"))
        )
        with torch.random.fork_rng([]):  # loading a tokenizer must not move the caller's random state
            config = AutoConfig.for_model(**saved["config"], num_labels=len(SEGMENTS))
            self.model = AutoModelForTokenClassification.from_config(config).eval()
        self.model.load_state_dict({name: torch.tensor(value) for name, value in vocabulary.under("segmenter").items()})

    def __call__(self, lead: Recording) -> np.ndarray:
        return delineate(self.model, self.tokenizer, lead)
