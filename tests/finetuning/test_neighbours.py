"""The search for near pairs, at a size where it no longer compares them all."""

import numpy as np
import pytest
from sklearn.preprocessing import normalize

from ecg_lm.finetuning import neighbours


@pytest.fixture
def vectors(monkeypatch):
    """Row `i + 500` lies about 0.1 from row `i`, and far from all others."""
    monkeypatch.setattr(neighbours, "_MOST_COMPARED", 100)
    monkeypatch.setattr(neighbours, "_LARGEST_CELL", 64)
    rng = np.random.default_rng(0)
    first = normalize(rng.normal(size=(500, 100)))
    return np.vstack([first, first + rng.normal(0, 0.01, first.shape)])


def test_every_copy_is_found_in_small_cells(vectors):
    assert max(len(cell) for tree in neighbours._trees(vectors) for cell in tree) <= 64
    assert set(zip(*neighbours.pairs_within(vectors, 0.2), strict=True)) == {(i, (i + 500) % 1000) for i in range(1000)}


def test_the_nearest_come_first_and_once(vectors):
    distances, indices = neighbours.nearest(vectors, 20)
    assert indices[:, 0].tolist() == [(i + 500) % 1000 for i in range(1000)]
    assert all(len(set(row)) == 20 for row in indices)
    unit = normalize(vectors)
    np.testing.assert_allclose(distances, np.sort(1 - np.take_along_axis(unit @ unit.T, indices, 1)), atol=1e-9)
