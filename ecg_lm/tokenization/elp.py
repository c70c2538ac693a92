"""ECG language processing (Mousavi et al. 2021): peaks, fixed windows, clusters, and three tokens a beat.

| The paper's Section 2        | Here                |
|------------------------------|---------------------|
| Peak detection               | `find_peaks`        |
| Beat and wave segmentation   | `cut_waves`         |
| Creating a vocabulary        | `ElpLearner.fit`    |
| Wave assignment              | `ElpScheme.encode`  |

Its Section 4.3 says that the windows have a fixed length, and that the elbow method chooses the number of clusters.
It gives neither the windows nor a filter, so those are ours. We also give a cluster one token for each wave that it
may stand for (`P7`, `QRS7`, `T7`), where the paper gives it one in all.

Saved ids depend on every value that is computed here.
"""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError, EcgWarning, check_choice
from ..io.recording import Recording, check_peaks
from ..io.units import unit_doubt
from ..signal.conditioning import WORKING_RATE, blocks, condition, runs, to_samples, wavelet_denoise
from ..signal.millivolts import quick_unit_problem
from ..signal.network import Network, shipped_weights
from ..signal.peaks import check_peak_method, detect_r_peaks, slowed_rate
from ..signal.scan import scan
from ..signal.segments import QRS, WAVES, P, T
from .encoding import Request, Tokens
from .quantizing import PATIENT, Reservoir, Scale, check_clustering, fit_codebook, nearest
from .vocabulary import NOISE_ID, RESERVED, Vocabulary, prefixed

# docs/tokenizers.md describes each.
DEFAULTS: dict[str, Any] = {
    "clusters": "elbow",
    "clustering": "kmeans",
    "shared": True,
    "windows_ms": [[-350, -50], [-60, 90], [100, 400]],
    "points": [32, 32, 32],
    "upright": False,
    "peak_method": "learned",
    "denoise": False,
}
_RATE = 250.0  # Hz, at which the lead is filtered and cut
_ELBOW_SIZES = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512, 1024)
_FEWEST_POINTS, _MOST_POINTS, _FARTHEST_MS = 4, 256, 1000
_BEATS_AT_ONCE = 8192
_REBUILT_RR = 0.8  # seconds; the tokens do not say when a beat came


class Beats(NamedTuple):
    """One lead's beats.

    Attributes:
        peaks: `(beats,)`, in the caller's samples.
        waves: P, QRS and T, each `(beats, points)`, in the recording's unit.
        size: The median height of the complexes from lowest to highest point, in that unit.
        gaps: `(gaps, 2)`, where the lead is missing or flat, in the caller's samples.
    """

    peaks: np.ndarray
    waves: list[np.ndarray]
    size: float
    gaps: np.ndarray


def find_peaks(lead: Recording, rate: float, vocabulary: Vocabulary) -> np.ndarray:
    """R peaks as sample indices, by the paper's consensus of detectors or by the one that the vocabulary holds."""
    if vocabulary.settings["peak_method"] == "consensus":
        return detect_r_peaks(lead.signal[:, 0], rate, "consensus")
    network = Network.of(vocabulary.under("network"))
    positions = np.concatenate([block.peaks for block in scan(lead.signal, rate, network)])
    return np.unique(to_samples(positions, WORKING_RATE, rate, len(lead.signal)))


def window_times(settings: dict[str, Any]) -> list[np.ndarray]:
    """The times at which each of P, QRS and T is read, in seconds from the R peak."""
    windows = zip(settings["windows_ms"], settings["points"], strict=True)
    return [np.linspace(start, stop, points) / 1000 for (start, stop), points in windows]


def cut_waves(signal: np.ndarray, peak_seconds: np.ndarray, settings: dict[str, Any]) -> list[np.ndarray]:
    """P, QRS and T, each `(beats, points)`, from a lead at `_RATE`. Beyond its ends, it holds its last value."""
    from scipy.ndimage import map_coordinates  # it is slow to import

    positions = [(peak_seconds[:, None] + times) * _RATE for times in window_times(settings)]
    return [map_coordinates(signal, at[None], order=1, mode="nearest") for at in positions]


def find_beats(recording: Recording, peaks: ArrayLike | None, rate: float, vocabulary: Vocabulary) -> Beats:
    """The beats of lead II, or else the first, read as if sampled at `rate` Hz. `peaks` are any known ones."""
    settings, lead = vocabulary.settings, recording.select()
    peaks = check_peaks(find_peaks(lead, rate, vocabulary) if peaks is None else peaks, len(lead.signal))
    signal, gap = condition(lead.signal[:, 0], rate, _RATE)
    waves = cut_waves(wavelet_denoise(signal) if settings["denoise"] else signal, peaks / rate, settings)
    high, low = (np.median(waves[QRS].max(axis=1)), np.median(waves[QRS].min(axis=1))) if len(peaks) else (0, 0)
    if settings["upright"] and high < -low:
        waves = [-wave for wave in waves]
    return Beats(peaks, waves, float(high - low) or 1.0, to_samples(runs(gap), _RATE, rate, len(lead.signal) + 1))


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as JSON holds them, if they can be used."""
    check_clustering(settings["clusters"], settings["clustering"])
    check_peak_method(settings["peak_method"])
    try:
        points, windows = np.array(settings["points"], int), np.array(settings["windows_ms"], float)
    except (TypeError, ValueError) as error:
        raise EcgError("points takes three lengths, and windows_ms three pairs of start and stop.") from error
    in_range = points.shape == (3,) and points.min() >= _FEWEST_POINTS and points.max() <= _MOST_POINTS
    if not in_range or (settings["shared"] and np.ptp(points)):
        raise EcgError(
            f"points is {settings['points']}. Give three lengths from {_FEWEST_POINTS} to {_MOST_POINTS}, "
            "equal if clusters are shared."
        )
    if windows.shape != (3, 2) or not ((np.diff(windows) > 0).all() and np.abs(windows).max() <= _FARTHEST_MS):
        raise EcgError(
            f"windows_ms is {settings['windows_ms']}. Give a start and a later stop for each of P, QRS and T, "
            f"within {_FARTHEST_MS} ms of the R peak."
        )
    switches = {name: bool(settings[name]) for name in ("shared", "upright", "denoise")}
    return settings | switches | {"points": points.tolist(), "windows_ms": windows.tolist()}


class ElpLearner:
    """See `Learner`. `like` is a vocabulary whose settings, size and detector are kept, but for the `changes`."""

    def __init__(self, seed: int, max_beats: int, like: Vocabulary | None = None, **changes: Any) -> None:
        for name in changes:
            check_choice("setting of the elp preset", name, DEFAULTS)
        settings = _checked({name: (like.settings if like else DEFAULTS)[name] for name in DEFAULTS} | changes)
        weights = (like and like.under("network")) or shipped_weights()
        arrays = prefixed("network", weights) if settings["peak_method"] == "learned" else {}
        self.draft = Vocabulary({"layout": "elp", "fields": list(WAVES)} | settings, arrays)
        groups = [WAVES] if settings["shared"] else [(wave,) for wave in WAVES]  # the waves of each codebook
        self.clusters = dict.fromkeys(groups, settings["clusters"])
        if like and "clusters" not in changes:
            self.clusters = {group: len(like.under("codebook")[group[0]]) for group in groups}
        self.seed = seed
        self.beats = Reservoir(max_beats, seed)
        self.without_unit = 0  # recordings

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        beats = find_beats(recording, peaks, recording.sampling_rate, self.draft)
        in_millivolts = quick_unit_problem(recording) is None
        self.without_unit += not in_millivolts
        facts = {PATIENT: patient, "size": beats.size, "in_millivolts": in_millivolts}
        columns = {name: np.full(len(beats.peaks), value) for name, value in facts.items()}
        self.beats.add(dict(zip(WAVES, beats.waves, strict=True)) | columns, np.ones(len(beats.peaks)))

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        """Beats with no unit get the median size of those in mV. If there are none such, every recording is scaled."""
        sample = self.beats.sample_without(held_out)
        known = sample["in_millivolts"]
        beat_size = np.median(sample["size"][known]) if known.any() else 1.0
        gains = np.where(known, 1, beat_size / sample["size"]).astype(np.float32)[:, None]
        settings = self.draft.settings | {"unit": "mV" if known.any() else "beat size"}
        arrays = self.draft.arrays | {"beat_size": np.array([beat_size], np.float32)}
        training: dict[str, Any] = {"preset": "elp", "seed": self.seed, "beats": self.beats.seen}
        training["recordings_without_unit"] = self.without_unit
        for group, clusters in self.clusters.items():
            by_beat = np.stack([gains * sample[wave] for wave in group], axis=1)  # (beats, waves, points)
            waves = by_beat.reshape(-1, by_beat.shape[2])
            codebook, curve = fit_codebook(waves, clusters, settings["clustering"], self.seed, _ELBOW_SIZES)
            arrays |= prefixed("codebook", dict.fromkeys(group, codebook))
            self.clusters[group] = len(codebook)
            if curve:
                training.setdefault("elbow", {})["+".join(group)] = curve
        return Vocabulary(settings, arrays, training)


class ElpScheme:
    """See `Scheme`. The ids are the reserved ones, and then those of P, of QRS and of T."""

    reads_all_leads = False

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.fields: list[str] = list(WAVES)
        self.words = {"beat": self.fields}
        self.scales: dict[str, Scale] = {}
        self.codebooks = vocabulary.under("codebook")
        self.names, self.field_ids = list(RESERVED), {}
        for wave in self.fields:
            self.field_ids[wave] = range(len(self.names), len(self.names) + len(self.codebooks[wave]))
            self.names += [f"{wave}{cluster}" for cluster in range(len(self.codebooks[wave]))]
        self.opening_ids = self.field_ids["P"].stop

    def _beats(self, recording: Recording, peaks: ArrayLike | None, rate: float) -> Beats:
        """With the waves in the vocabulary's unit."""
        beats = find_beats(recording, peaks, rate, self.vocabulary)
        if self.vocabulary.settings["unit"] == "mV":
            if quick_unit_problem(recording) is None:
                return beats
            if doubt := unit_doubt(recording):
                warnings.warn(f"{doubt} The beats were scaled to a typical size.", EcgWarning, stacklevel=2)
        gain = self.vocabulary.arrays["beat_size"] / beats.size
        return beats._replace(waves=[gain * wave for wave in beats.waves])

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        return [self._encode(request, offsets) for request in requests]

    def _encode(self, request: Request, offsets: bool) -> Tokens:
        if not isinstance(request.source, Recording):
            raise EcgError(
                "The signal is missing, and this vocabulary describes its waves. For beat times alone use `wave-v2`, "
                "or a model that reads it."
            )
        length, rate = len(request.source.signal), slowed_rate(request.source.sampling_rate, request.max_bpm)
        peaks, waves, _, gaps = self._beats(request.source, request.peaks, rate)
        ids = np.empty((len(peaks), len(WAVES)), np.int64)
        for _, start, stop, _ in blocks(len(peaks), _BEATS_AT_ONCE, 0):
            for column, wave in enumerate(WAVES):
                clusters = nearest(waves[column][start:stop], self.codebooks[wave])
                ids[start:stop, column] = self.field_ids[wave].start + clusters

        # Each gap is a `[NOISE]` token between the beats, and so is a whole recording without any.
        unreadable = gaps if len(peaks) else np.array([[0, length]])
        at = len(WAVES) * np.searchsorted(peaks, unreadable.mean(axis=1))
        beat_index = np.arange(len(peaks), dtype=np.int32).repeat(len(WAVES))
        tokens = Tokens(np.insert(ids.ravel(), at, NOISE_ID), np.insert(beat_index, at, -1), None, peaks, unreadable)
        if offsets:
            windows = peaks[:, None, None] / rate + np.array(self.vocabulary.settings["windows_ms"]) / 1000
            tokens.offsets = np.insert(to_samples(windows, 1, rate, length + 1).reshape(-1, 2), at, unreadable, axis=0)
        return tokens

    def wave_of(self, field: str) -> int:
        return WAVES.index(field)

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        return self._beats(recording, None, recording.sampling_rate).waves[self.wave_of(field)]

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """A beat begins at each P, and at the first wave of all."""
        is_wave = (ids > NOISE_ID) & (ids < len(self.names))
        opens = is_wave & ((ids < self.opening_ids) | (np.cumsum(is_wave) == 1))
        return Tokens(ids, np.where(is_wave, np.cumsum(opens) - 1, -1))

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        return np.empty(0, np.int64)

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Each token's centroid in its window, joined by straight lines, at an even rate."""
        if lead is not None:
            raise EcgError("This vocabulary describes one lead and does not say which. Leave out lead.")
        beat_index = self.text_tokens(ids).beat_index
        if beat_index.max(initial=-1) < 0:
            return np.empty(0, np.float32), np.empty(0)
        times = window_times(self.vocabulary.settings)
        first, last = np.concatenate(times).min(), np.concatenate(times).max()
        interval = max(_REBUILT_RR, last - first)
        peak_seconds = np.arange(beat_index.max() + 1) * interval - first
        shown = [times[P] < times[QRS][0], np.ones(len(times[QRS]), bool), times[T] > times[QRS][-1]]  # QRS on top
        knots, values = [], []
        for wave, own_times, kept in zip(WAVES, times, shown, strict=True):
            own = np.isin(ids, self.field_ids[wave])
            knots.append(peak_seconds[beat_index[own], None] + own_times[kept])
            values.append(self.codebooks[wave][ids[own] - self.field_ids[wave].start][:, kept])
        at, order = np.unique(np.concatenate(knots, axis=None), return_index=True)
        samples = np.arange(int(len(peak_seconds) * interval * sampling_rate)) / sampling_rate
        return np.interp(samples, at, np.concatenate(values, axis=None)[order]).astype(np.float32), peak_seconds

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """The centroids, compressed so that small waves count too, along random directions of each wave's own."""
        rng = np.random.default_rng(seed)
        vectors = [rng.normal(size=(len(RESERVED), size))]
        for wave in WAVES:
            shapes = np.arcsinh(self.codebooks[wave] / np.median(np.abs(self.codebooks[wave])))
            vectors.append(shapes @ rng.normal(size=(shapes.shape[1], size)) / np.sqrt(shapes.shape[1]))
        return np.concatenate(vectors)
