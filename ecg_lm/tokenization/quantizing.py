"""From values to codes: the bins of a measure, and the clusters of waves, which are learned in bounded memory."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import EcgError, check_choice

CLUSTER_METHODS = ("kmeans", "spectral", "agglomerative")
_PAIRWISE_LIMIT = 3000  # spectral and agglomerative clustering compare every pair of waves
PATIENT = "_patient"  # the column of a reservoir that says whose each row is
ELBOW_SIZES = (4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128)
_ELBOW_WAVES, _WAVES_A_CLUSTER = 10_000, 4  # the most that the elbow method clusters, and the fewest for each cluster


class Scale(NamedTuple):
    """Even bins from `low` to `high`, or with a `knee`, bins that are finest within `knee` of zero."""

    low: float
    high: float
    bins: int
    knee: float = 0.0

    def _warp(self, values: np.ndarray | float) -> np.ndarray | float:
        return np.arcsinh(values / self.knee) if self.knee else values

    def bin_of(self, values: np.ndarray) -> np.ndarray:
        """Each value's bin; `bins` itself stands for unknown."""
        low, high = self._warp(self.low), self._warp(self.high)
        position = np.clip((self._warp(values) - low) * (self.bins / (high - low)), 0, self.bins - 1)
        return np.where(np.isnan(position), self.bins, position).astype(np.int64)

    def centres(self) -> np.ndarray:
        edges = np.linspace(self._warp(self.low), self._warp(self.high), self.bins + 1)
        middle = (edges[1:] + edges[:-1]) / 2
        return np.sinh(middle) * self.knee if self.knee else middle


def check_clustering(clusters: int | str, method: str) -> None:
    """Refuse a number of clusters, or a method, that cannot be used."""
    check_choice("clustering", method, CLUSTER_METHODS)
    if clusters != "elbow" and not (isinstance(clusters, int) and clusters >= 2):
        raise EcgError(f"clusters is {clusters!r}. Give a whole number of at least 2, or 'elbow'.")


def sampling_weights(log_distances: np.ndarray) -> np.ndarray:
    """From each complex's distance from the template. Unusual beats are rare and matter most, so they weigh more."""
    return 1 + 20 * np.minimum(np.exp(log_distances), 0.3)


class Reservoir:
    """A weighted random sample of at most `size` rows from a stream (Efraimidis and Spirakis)."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.seen = size, 0
        self._rng = np.random.default_rng(seed)
        self._parts: list[dict[str, np.ndarray]] = []
        self._held = 0

    def add(self, rows: dict[str, np.ndarray], weights: np.ndarray) -> None:
        self._parts.append(rows | {"_key": self._rng.exponential(size=len(weights)) / weights})
        self.seen += len(weights)
        self._held += len(weights)
        if self._held > 2 * self.size:
            self.sample()

    def sample(self) -> dict[str, np.ndarray]:
        """The rows kept so far, in random order."""
        if not self.seen:
            raise EcgError("No beats were found in the recordings. Check their sampling rates and leads.")
        keep = np.argsort(np.concatenate([part["_key"] for part in self._parts]))[: self.size]
        self._parts = [{name: np.concatenate([part[name] for part in self._parts])[keep] for name in self._parts[0]}]
        self._held = len(keep)
        return self._parts[0]

    def sample_without(self, patients: Collection[int]) -> dict[str, np.ndarray]:
        """The same, less the rows whose column `PATIENT` is one of these."""
        sample = self.sample()
        kept = ~np.isin(sample[PATIENT], list(patients))
        if not kept.any():
            raise EcgError("Every beat belongs to a held-out patient. Add recordings.")
        return {name: column[kept] for name, column in sample.items()}


def nearest(waves: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """The index of each wave's nearest centroid."""
    scores = waves @ centroids.T
    scores -= 0.5 * np.einsum("ij,ij->i", centroids, centroids)
    return scores.argmax(axis=1)


def fit_centroids(waves: np.ndarray, clusters: int, method: str, seed: int) -> np.ndarray:
    """`(clusters, points)`, the commonest first. Whatever the method, a new wave goes to its nearest centroid."""
    from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering

    waves = waves if method == "kmeans" else waves[:_PAIRWISE_LIMIT]
    if (distinct := len(np.unique(waves, axis=0))) <= clusters:
        raise EcgError(
            f"There are too few beats for {clusters} clusters: {method} has {distinct} distinct waves to fill them. "
            "Add recordings, or lower clusters."
        )
    if method == "kmeans":
        model = KMeans(clusters, n_init=1, max_iter=60, random_state=seed)
    elif method == "spectral":
        gamma = 1 / (2 * waves.var(axis=0).sum())
        model = SpectralClustering(clusters, gamma=gamma, assign_labels="cluster_qr", random_state=seed)
    else:
        model = AgglomerativeClustering(clusters)
    with threadpool_limits(1):  # sums over several threads come out in a different order each time
        labels = model.fit_predict(waves.astype(np.float64))
    found, counts = np.unique(labels, return_counts=True)
    return np.stack([waves[labels == label].mean(axis=0) for label in found[np.argsort(-counts, kind="stable")]])


def elbow(waves: np.ndarray, sizes: Sequence[int], seed: int) -> tuple[int, dict[int, float]]:
    """The size where the logarithm of the k-means error lies farthest below its chord, and the curve of that error.

    Without the logarithm, the few clusters that part large waves from small ones would decide.
    """
    waves = waves[:_ELBOW_WAVES]
    distinct = len(np.unique(waves, axis=0))
    sizes = [size for size in sizes if _WAVES_A_CLUSTER * size <= distinct]
    if len(sizes) < 3:
        raise EcgError(
            f"There are too few beats for the elbow method: {distinct} distinct waves. "
            "Add recordings, or give clusters."
        )
    errors = []
    for size in sizes:
        centroids = fit_centroids(waves, size, "kmeans", seed)
        errors.append(float(np.mean((waves - centroids[nearest(waves, centroids)]) ** 2)))
    curve = np.log(errors)
    chord = np.interp(sizes, [sizes[0], sizes[-1]], [curve[0], curve[-1]])
    return sizes[int(np.argmax(chord - curve))], dict(zip(sizes, errors, strict=True))


def fit_codebook(
    waves: np.ndarray, clusters: int | str, method: str, seed: int, sizes: Sequence[int] = ELBOW_SIZES
) -> tuple[np.ndarray, list[list[float]]]:
    """The centroids; and if `clusters` is `"elbow"`, each of the `sizes` that was tried with its error."""
    curve: dict[int, float] = {}
    if isinstance(clusters, str):
        clusters, curve = elbow(waves, sizes, seed)
    return fit_centroids(waves, clusters, method, seed), [list(point) for point in curve.items()]
