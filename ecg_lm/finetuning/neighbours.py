"""Near pairs among any number of vectors, without comparing each with every other.

Many vectors are cut into small cells by random projection trees (Dasgupta and Freund 2008), and only those that share a
cell in some tree are compared. Near ones nearly always do.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.neighbors import NearestNeighbors, radius_neighbors_graph

_MOST_COMPARED = 8000  # up to so many vectors, every pair is compared
_LARGEST_CELL, _TREES = 1024, 8


def _trees(vectors: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each tree, the indices in each of its cells. A cell is halved across the line through two of its vectors."""
    if len(vectors) <= _MOST_COMPARED:
        yield [np.arange(len(vectors))]
        return
    rng = np.random.default_rng(0)

    def halves(cell: np.ndarray) -> list[np.ndarray]:
        one, other = vectors[rng.choice(cell, 2, replace=False)]
        return np.array_split(cell[np.argsort(vectors[cell] @ (one - other), kind="stable")], 2)

    for _ in range(_TREES):
        cells = [np.arange(len(vectors))]
        while len(cells[0]) > _LARGEST_CELL:
            cells = [half for cell in cells for half in halves(cell)]
        yield cells


def pairs_within(vectors: np.ndarray, distance: float) -> np.ndarray:
    """`(2, pairs)`: the indices of vectors that lie within a Euclidean distance. A pair may be listed many times."""
    cells = (cell for tree in _trees(vectors) for cell in tree)
    return np.hstack([cell[np.array(radius_neighbors_graph(vectors[cell], distance).nonzero())] for cell in cells])


def nearest(vectors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosine distances and the indices of each one's nearest others, both `(vectors, count)` and nearest first."""
    search, by_tree = NearestNeighbors(n_neighbors=count, metric="cosine"), []
    for tree in _trees(vectors):
        distances, indices = np.empty((len(vectors), count)), np.empty((len(vectors), count), np.int64)
        for cell in tree:
            distances[cell], places = search.fit(vectors[cell]).kneighbors()
            indices[cell] = cell[places]
        by_tree.append((distances, indices))
    distances, indices = map(np.hstack, zip(*by_tree, strict=True))  # (vectors, trees * count)

    def sorted_by(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = keys.argsort(axis=1, kind="stable")
        return np.take_along_axis(distances, order, 1), np.take_along_axis(indices, order, 1)

    distances, indices = sorted_by(indices)
    distances[np.diff(indices, prepend=-1) == 0] = np.inf  # found by an earlier tree too
    distances, indices = sorted_by(distances)
    return distances[:, :count], indices[:, :count]
