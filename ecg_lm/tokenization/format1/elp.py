"""Learning a vocabulary as the ELP paper does: a token for each of P, QRS and T."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import EcgError, check_choice
from ...io.recording import Recording
from ...signal.network import shipped_weights
from ...signal.peaks import check_peak_method
from ...signal.segments import WAVES
from ..quantizing import PATIENT, Reservoir, check_clustering, fit_codebook
from ..vocabulary import Vocabulary, prefixed
from .measuring import find_beats

# docs/tokenizers.md describes each.
_PAPER: dict[str, Any] = {
    "clusters": 20,
    "clustering": "kmeans",
    "shared": True,
    "points": (24, 24, 24),
    "upright": False,
    "peak_method": "consensus",
    "denoise": False,
}
_LIMITS = {"P": 0.2, "QRS": 2.0, "T": 0.8}  # waves are clustered as tanh(value / limit)


class ElpLearner:
    """See `Learner`. `like` is a vocabulary whose settings are kept, apart from the `changes`."""

    def __init__(self, seed: int, max_beats: int, like: Vocabulary | None = None, **changes: Any) -> None:
        if like and (tuple(like.settings["fields"]) != WAVES or "segmenter" in like.settings):
            raise EcgError(
                "A vocabulary of this older kind can be used, but not learned again. Call `EcgWaveTokenizer.train`."
            )
        for name in changes:
            check_choice("setting of the elp preset", name, _PAPER)
        settings = ({name: like.settings[name] for name in _PAPER} if like else _PAPER) | changes
        check_clustering(settings["clusters"], settings["clustering"])
        check_peak_method(settings["peak_method"])
        points, shared = list(settings["points"]), settings["shared"]
        if len(points) != 3 or min(points) < 4 or (shared and len(set(points)) > 1):
            raise EcgError(f"points is {points}. Give three lengths of at least 4, equal if clusters are shared.")
        limits = {wave: _LIMITS["QRS" if shared else wave] for wave in WAVES}
        settings |= {"fields": list(WAVES), "points": points, "scales": {}, "limits": limits}
        arrays = prefixed("network", shipped_weights()) if settings["peak_method"] == "learned" else {}
        self.draft = Vocabulary(settings, arrays, {"preset": "elp", "seed": seed})
        groups = [WAVES] if shared else [(wave,) for wave in WAVES]  # the waves of each codebook
        self.clusters = dict.fromkeys(groups, settings["clusters"])
        self.seed = seed
        self.beats = Reservoir(max_beats, seed)

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        for values in find_beats(recording.select(), peaks, self.draft).measures(self.draft.settings):
            count = len(values["QRS"])
            self.beats.add({wave: values[wave] for wave in WAVES} | {PATIENT: np.full(count, patient)}, np.ones(count))

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        sample = self.beats.sample_without(held_out)
        arrays = dict(self.draft.arrays)
        training: dict[str, Any] = self.draft.training | {"beats": self.beats.seen}
        for group, clusters in self.clusters.items():
            waves = np.stack([sample[wave] for wave in group], axis=1).reshape(-1, sample[group[0]].shape[1])
            codebook, curve = fit_codebook(waves, clusters, self.draft.settings["clustering"], self.seed)
            arrays |= prefixed("codebook", dict.fromkeys(group, codebook))
            self.clusters[group] = len(codebook)
            if curve:
                training.setdefault("elbow", {})["+".join(group)] = curve
        return Vocabulary(self.draft.settings, arrays, training)
