"""Learning the clusters of single beats, and the principal components of templates."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ...errors import EcgError, check_choice
from ...io.recording import Recording
from ...signal.network import Network, shipped_weights
from ..quantizing import PATIENT, Reservoir, check_clustering, fit_codebook, sampling_weights
from ..vocabulary import Vocabulary, prefixed
from .extractor import Take, block_features
from .fields import COMPONENTS, FIELDS, TEMPLATE, WORDS
from .measuring import SPANS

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


def _default_clusters(waves: np.ndarray) -> int:
    """Fewer than usual where the waves could not fill them."""
    distinct = len(np.unique(waves, axis=0))
    return _CLUSTERS if distinct > _CLUSTERS else max(2, distinct // 2)


class WaveLearner:
    """See `Learner`.

    Args:
        seed: Of the sample and of the clustering.
        max_beats: The size of the sample.
        like: A vocabulary whose fields, detector and numbers of clusters are kept. The default is the `v2` preset.
        **changes: `clusters` and `clustering`.
    """

    def __init__(self, seed: int, max_beats: int, like: Vocabulary | None = None, **changes: Any) -> None:
        for name in changes:
            check_choice("setting of the v2 preset", name, ("clusters", "clustering"))
        self.settings = like.settings if like else _settings()
        self.weights = like.under("network") if like else shipped_weights()
        self.network = Network.of(self.weights)
        self.method = changes.get("clustering", like.training.get("clustering", "kmeans") if like else "kmeans")
        sizes = {field: len(codebook) for field, codebook in like.under("codebook").items()} if like else {}
        self.clusters = {field: changes.get("clusters", sizes.get(field)) for field in self.settings["limits"]}
        for clusters in self.clusters.values():
            check_clustering(_CLUSTERS if clusters is None else clusters, self.method)
        self.seed = seed
        self.beats = Reservoir(max_beats, seed)
        self.templates = Reservoir(max_beats, seed)

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        for groups, _ in block_features([Take(recording, recording.sampling_rate, peaks)], self.network):
            for kind, *_, owners, values in groups:
                whose = {PATIENT: np.full(len(owners), patient)}
                if kind == "beat":
                    shapes = {name: np.tanh(values[name] / limit) for name, limit in self.settings["limits"].items()}
                    self.beats.add(shapes | whose, sampling_weights(np.nan_to_num(values["QDIST"], nan=-9)))
                elif kind == TEMPLATE:
                    self.templates.add({"template": values["template"]} | whose, np.ones(len(owners)))

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        sample = self.beats.sample_without(held_out)
        if not self.templates.seen:
            raise EcgError("No lead shows the beats. Check the recordings and their peaks.")
        components = _components(self.templates.sample_without(held_out)["template"])
        arrays = prefixed("network", self.weights) | prefixed(TEMPLATE, components)
        training = {"preset": "v2", "seed": self.seed, "clustering": self.method, "beats": self.beats.seen}
        for field, clusters in self.clusters.items():
            codebook, curve = fit_codebook(
                sample[field], clusters or _default_clusters(sample[field]), self.method, self.seed
            )
            arrays[f"codebook.{field}"] = codebook
            self.clusters[field] = len(codebook)
            if curve:
                training.setdefault("elbow", {})[field] = curve
        return Vocabulary(self.settings, arrays, training)
