"""Learning the clusters of single beats, and the principal components of templates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...errors import EcgError, check_choice
from ...io.recording import Recording
from ...signal.detector.network import shipped_weights
from ..vocabulary import Vocabulary, prefixed
from ..wave_shared.clustering import Reservoir, check_clustering, fit_codebook, sampling_weights
from .cutting import SPANS
from .fields import COMPONENTS, FIELDS, TEMPLATE, WORDS
from .scheme import block_features

_CLUSTERS = 128


def _settings() -> dict[str, Any]:
    """A saved vocabulary holds its own copy of the fields, so changing them does not change its ids."""
    return {
        "layout": 2,
        "fields": list(FIELDS),
        "words": {word: [field.name for field in fields] for word, fields in WORDS.items()},
        "scales": {name: list(field.scale) for name, field in FIELDS.items() if field.scale},
        "limits": {name: field.limit for name, field in FIELDS.items() if field.limit},
        "waves": {field.name: field.wave for field in WORDS["beat"] + WORDS["beat_lead"] if field.wave},
    }


def _components(template: np.ndarray) -> dict[str, np.ndarray]:
    """The mean of `(beats, POINTS)`, each wave's main axes as rows, and the SD along each."""
    mean, axes = template.mean(axis=0), []
    for wave, count in COMPONENTS.items():
        centred = (template - mean)[:, SPANS[wave]].astype(float)
        main = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T
        axes.append(main * np.sign(main[np.arange(count), np.abs(main).argmax(axis=1)])[:, None])
    every = block_diag(*axes).astype(np.float32)
    return {"mean": mean, "axes": every, "spread": np.maximum(((template - mean) @ every.T).std(axis=0), 0.01)}


def fit_vocabulary(
    recordings: Iterable[tuple[Recording, Any]], seed: int, max_beats: int, **changes: Any
) -> Vocabulary:
    """From recordings, each with its known peaks or None. `changes` may set `clusters` and `clustering`."""
    for name in changes:
        check_choice("setting of the v2 preset", name, ("clusters", "clustering"))
    clusters = changes.get("clusters", _CLUSTERS)
    method = changes.get("clustering", "kmeans")
    check_clustering(clusters, method)
    settings = _settings()
    beats = Reservoir(max_beats, seed)
    template = Reservoir(max_beats, seed)
    for recording, peaks in recordings:
        for block in block_features(recording, recording.sampling_rate, peaks, shipped_weights()):
            for kind, _, _, owners, values in block.groups:
                if kind == "beat":
                    shapes = {name: np.tanh(values[name] / limit) for name, limit in settings["limits"].items()}
                    beats.add(shapes, sampling_weights(np.nan_to_num(values["QDIST"], nan=-9)))
                elif kind == TEMPLATE:
                    template.add({"template": values["template"]}, np.ones(len(owners)))
    sample = beats.sample()
    if not template.seen:
        raise EcgError("No lead shows the beats. Check the recordings and their peaks.")
    arrays = prefixed("network", shipped_weights()) | prefixed(TEMPLATE, _components(template.sample()["template"]))
    training: dict[str, Any] = {"preset": "v2", "seed": seed, "beats": beats.seen}
    for field in settings["limits"]:
        arrays[f"codebook.{field}"], curve = fit_codebook(sample[field], clusters, method, seed)
        if curve:
            training.setdefault("elbow", {})[field] = curve
    return Vocabulary(settings, arrays, training)
