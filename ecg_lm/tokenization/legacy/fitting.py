"""Learning the clusters of a legacy vocabulary."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...io.recording import Recording
from ...signal.detector import network
from ...signal.legacy import scoring
from ..vocabulary import Vocabulary, prefixed
from ..wave_shared.clustering import PATIENT, Reservoir, fit_codebook, sampling_weights
from .fields import WAVE_FIELDS, WaveSettings, wave_settings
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


def _changes_to_keep(like: Vocabulary) -> dict[str, Any]:
    """A vocabulary's own settings. One that was saved with the legacy detector calls it `learned`."""
    kept = {field.name: like.settings[field.name] for field in fields(WaveSettings) if field.name in like.settings}
    if kept["peak_method"] == "learned" and not like.under("network"):
        kept["peak_method"] = "legacy"
    return kept


class LegacyLearner:
    """See `Learner`.

    Args:
        preset: One of `PRESETS`.
        seed: Of the sample and of the clustering.
        max_beats: The size of the sample.
        segmenter: A segmenter's folder or shipped name.
        like: A vocabulary whose settings and segmenter are kept, in place of the preset's.
        **changes: To those settings.
    """

    def __init__(
        self,
        preset: str,
        seed: int,
        max_beats: int,
        segmenter: str | None = None,
        like: Vocabulary | None = None,
        **changes: Any,
    ) -> None:
        self.chosen = wave_settings(preset, **((_changes_to_keep(like) if like else {}) | changes))
        saved = self.chosen.saved()
        arrays = _detector_arrays(self.chosen.peak_method)
        if segmenter is not None:
            saved["segmenter"], weights = embed_segmenter(segmenter)
            arrays |= weights
        elif like and "segmenter" in like.settings:
            saved["segmenter"] = like.settings["segmenter"]
            arrays |= {name: array for name, array in like.arrays.items() if name.startswith("segmenter")}
        self.draft = Vocabulary(saved, arrays, {"preset": preset, "seed": seed})
        self.shapes = list(saved["limits"])
        self.needs_recordings = bool(self.shapes)
        self.clusters = dict.fromkeys(self.shapes, self.chosen.clusters)
        self.seed = seed
        self.beats = Reservoir(max_beats, seed)
        self.delineate = embedded_segmenter(self.draft)

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        for values in find_beats(recording.select(), peaks, self.draft, self.delineate).measures(self.draft.settings):
            distances = values["QDIST"]
            odds = np.ones(len(distances)) if self.chosen.shared else sampling_weights(distances)  # as in the paper
            self.beats.add(
                {field: values[field] for field in self.shapes} | {PATIENT: np.full(len(odds), patient)}, odds
            )

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        if not self.needs_recordings:
            return self.draft
        sample = self.beats.sample_without(held_out)
        arrays = dict(self.draft.arrays)
        training: dict[str, Any] = self.draft.training | {"beats": self.beats.seen}
        for group in _groups(self.shapes, self.chosen.shared):
            points = sample[group[0]].shape[1]
            waves = np.stack([sample[field] for field in group], axis=1).reshape(-1, points)
            codebook, curve = fit_codebook(waves, self.clusters[group[0]], self.chosen.clustering, self.seed)
            arrays |= prefixed("codebook", dict.fromkeys(group, codebook))
            self.clusters[group[0]] = len(codebook)
            if curve:
                training.setdefault("elbow", {})["+".join(group)] = curve
        return Vocabulary(self.draft.settings, arrays, training)
