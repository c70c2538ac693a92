"""From scores to episodes, on scores that are set by hand."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.pipelines.episode_rules import EPISODE_LABELS, EpisodeScores, find_episodes


def scored(lengths, beatless=(), unreadable=(), **scores):
    """TokenGroups of so many samples at 100 Hz. A label's score is 0.9 in the `range` given for it, and else 0."""
    edges = np.append(0, np.cumsum(lengths))
    is_beat = ~np.isin(np.arange(len(lengths)), beatless)
    table = {label: 0.9 * np.isin(np.arange(len(lengths)), scores.get(label, ())) for label in EPISODE_LABELS}
    beats, lost = np.where(is_beat, np.cumsum(is_beat) - 1, -1), np.array(unreadable, int).reshape(-1, 2)
    return EpisodeScores(np.stack([edges[:-1], edges[1:]], 1), beats, table, edges[:-1][is_beat] + 20, lost, 100)


def found(*arguments, beat_labels=None, **options):
    episodes = find_episodes(scored(*arguments, **options), {}, beat_labels)
    return [(episode["label"], episode["start"], episode["end"]) for episode in episodes]


def test_vt_is_three_beats_above_a_hundred_a_minute():
    assert found([40] * 9, vt=range(2, 5)) == [("vt", 80, 200)]
    assert found([40] * 9, vt=range(2, 4)) == []
    assert found([70] * 9, vt=range(2, 8)) == []
    assert found([100] * 9, beatless=range(2, 8), vt=range(2, 8)) == [("vt", 200, 800)]


def test_asystole_is_four_seconds_on_a_connected_lead():
    still = range(2, 6)
    assert found([100] * 9, beatless=still, asystole=still) == [("asystole", 120, 620)]
    assert found([100] * 9, beatless=range(2, 4), asystole=still) == []
    assert found([100] * 9, beatless=still, unreadable=[200, 600], asystole=still) == [("noise", 200, 600)]


def test_asystole_lasts_though_its_score_fades():
    assert found([100] * 90, beatless=range(2, 90), asystole=range(2, 12)) == [("asystole", 120, 9000)]


def test_time_without_beats_or_a_name_is_noise():
    assert found([100] * 9, beatless=range(2, 8)) == [("noise", 200, 800)]


def test_a_short_break_does_not_split_af_and_kinds_may_overlap():
    assert found([80] * 30, af=[*range(10), *range(12, 30)], paced=range(5, 9)) == [
        ("af", 0, 2400),
        ("paced", 400, 720),
    ]


def test_beat_labels_make_a_run_only_where_the_model_half_agrees():
    labels, doubtful = np.array(list("NNVVVNN")), scored([40] * 7)
    assert find_episodes(doubtful, {}, labels) == []
    doubtful.scores["vt"][:] = 0.3
    assert [(e["label"], e["start"], e["end"]) for e in find_episodes(doubtful, {}, labels)] == [("vt", 80, 200)]


@given(st.integers(0, 10_000), st.integers(1, 60))
def test_episodes_of_a_kind_are_apart_and_inside_the_recording(seed, count):
    rng = np.random.default_rng(seed)
    made = scored(rng.integers(30, 120, count), beatless=np.flatnonzero(np.repeat(rng.random(count) < 0.3, 4)[:count]))
    for scores in made.scores.values():
        scores[:] = np.repeat(rng.random(count), 6)[:count]
    episodes = find_episodes(made, {})
    assert [e["start"] for e in episodes] == sorted(e["start"] for e in episodes)
    for label in EPISODE_LABELS:
        edges = [0, *(e[key] for e in episodes if e["label"] == label for key in ("start", "end")), made.spans[-1, 1]]
        assert edges == sorted(edges)
