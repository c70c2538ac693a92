"""Learning the clusters of a legacy vocabulary."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...io.recording import Recording
from ...signal.detector import network
from ...signal.legacy import scoring
from ..vocabulary import Vocabulary, prefixed
from ..wave_shared.clustering import Reservoir, fit_codebook, sampling_weights
from .fields import WAVE_FIELDS, wave_settings
from .finding import find_beats
from .segmenter import embed_segmenter, embedded_segmenter


def _detector_arrays(method: str) -> dict[str, np.ndarray]:
    """A vocabulary uses the detector whose weights it holds. The published ones hold the legacy one."""
    if method == "learned":
        return prefixed("network", network.shipped_weights())
    return prefixed("detector", scoring.shipped_weights())


def _groups(shapes: list[str], shared: bool) -> list[list[str]]:
    """The shape fields of each codebook."""
    together = [field for field in shapes if shared and field in WAVE_FIELDS]
    alone = [[field] for field in shapes if field not in together]
    return [*alone, together] if together else alone


def fit_vocabulary(
    recordings: Iterable[tuple[Recording, Any]],
    preset: str,
    seed: int,
    max_beats: int,
    segmenter: str | None,
    **settings: Any,
) -> Vocabulary:
    """From recordings, each with its known peaks or None."""
    chosen = wave_settings(preset, **settings)
    saved = chosen.saved()
    arrays = _detector_arrays(chosen.peak_method)
    if segmenter is not None:
        saved["segmenter"], weights = embed_segmenter(segmenter)
        arrays |= weights
    training: dict[str, Any] = {"preset": preset, "seed": seed}
    draft = Vocabulary(saved, arrays, training)
    shapes = list(saved["limits"])
    if not shapes:
        return draft

    reservoir = Reservoir(max_beats, seed)
    delineate = embedded_segmenter(draft)
    for recording, peaks in recordings:
        for values in find_beats(recording.select(), peaks, draft, delineate).measures(saved):
            distances = values["QDIST"]
            odds = np.ones(len(distances)) if chosen.shared else sampling_weights(distances)  # the paper samples evenly
            reservoir.add({field: values[field] for field in shapes}, odds)
    sample = reservoir.sample()
    for group in _groups(shapes, chosen.shared):
        points = sample[group[0]].shape[1]
        waves = np.stack([sample[field] for field in group], axis=1).reshape(-1, points)
        codebook, curve = fit_codebook(waves, chosen.clusters, chosen.clustering, seed)
        arrays |= prefixed("codebook", dict.fromkeys(group, codebook))
        if curve:
            training.setdefault("elbow", {})["+".join(group)] = curve
    return Vocabulary(saved, arrays, training | {"beats": reservoir.seen})
