import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.signal.segments import (
    IGNORED,
    IN_P,
    IN_T,
    NONE,
    PR,
    QR,
    QRS,
    RS,
    SEGMENTS,
    ST,
    P,
    T,
    beat_edges,
    best_path,
    interval_table,
    path_waves,
    segment_labels,
)

BEAT = np.array([[P, 100, 140, 200], [QRS, 260, 300, 350], [T, 450, 560, 660]])
TWO_BEATS = np.concatenate([BEAT, BEAT + np.array([0, 640, 640, 640])])


def test_unlabelled_stretches_are_not_background():
    labels = segment_labels(BEAT, np.array([[50, 700]]), 1000, 1000)
    assert [SEGMENTS[labels[at]] for at in (70, 150, 230, 280, 330, 400, 500)] == list(SEGMENTS)
    assert (labels[:50] == IGNORED).all()
    assert (labels[701:] == IGNORED).all()


@given(st.integers(0, 1000))
def test_waves_come_in_a_possible_order(seed):
    rng = np.random.default_rng(seed)
    logits = np.repeat(rng.normal(0, 4, (100, 7)), 12, axis=0).astype(np.float32)
    waves = path_waves(best_path(logits), rng.normal(size=1200), 250)
    assert len(waves)
    assert (np.diff(waves[:, 1:].ravel()) >= 0).all()
    assert all(waves[i - 1, 0] == QRS for i in np.flatnonzero(waves[:, 0] == T) if i)


def test_intervals():
    row = interval_table(TWO_BEATS, 1000, np.empty((0, 2))).iloc[1]
    assert row[["rr_ms", "pr_ms", "qrs_ms", "qt_ms"]].tolist() == [640, 160, 90, 400]
    np.testing.assert_allclose(row[["qtc_bazett_ms", "qtc_fridericia_ms"]], [500, 400 / 0.64 ** (1 / 3)], atol=0.5)


def test_an_absent_wave_is_not_borrowed_from_another_beat():
    table = interval_table(TWO_BEATS[[0, 1, 4, 5]], 1000, np.empty((0, 2)))
    assert table[["pr_ms", "qt_ms"]].isna().to_numpy().tolist() == [[False, True], [True, False]]


def test_the_edges_of_one_beat_in_each_lead():
    path = np.repeat([NONE, IN_P, PR, QR, RS, ST, IN_T, NONE], 10)
    logits = 20 * np.eye(7)[[path, np.where(path < QR, NONE, path)]]
    np.testing.assert_array_equal(beat_edges(logits, 100, 35, 45), [[10, 20, 30, 50, 70], [np.nan, np.nan, 30, 50, 70]])
    assert np.isnan(beat_edges(logits, 100, 45, 60)).all()
