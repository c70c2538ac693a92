"""From scores to episodes, on scores that are set by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.pipelines.episodes import EPISODE_LABELS, NEED_A_SIGNAL, EpisodeScores, find_episodes


def scored(lengths, beatless=(), unreadable=(), **scores):
    """TokenGroups of so many samples at 100 Hz. A label's score is 0.9 in the `range` given for it, and else 0."""
    edges = np.append(0, np.cumsum(lengths))
    is_beat = ~np.isin(np.arange(len(lengths)), beatless)
    table = {label: 0.9 * np.isin(np.arange(len(lengths)), scores.get(label, ())) for label in EPISODE_LABELS}
    beats, lost = np.where(is_beat, np.cumsum(is_beat) - 1, -1), np.array(unreadable, int).reshape(-1, 2)
    return EpisodeScores(np.stack([edges[:-1], edges[1:]], 1), beats, table, edges[:-1][is_beat] + 20, lost, 100)


def found(*arguments, beat_labels=None, timing_only=False, **options):
    episodes = find_episodes(scored(*arguments, **options), {}, beat_labels, timing_only)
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
    assert found([70, 80, 90] * 10, af=[*range(10), *range(12, 30)], paced=range(5, 9)) == [
        ("af", 0, 2400),
        ("paced", 390, 720),
    ]


def test_beat_labels_make_a_run_only_where_the_model_half_agrees():
    labels, doubtful = np.array(list("NNVVVNN")), scored([40] * 7)
    assert find_episodes(doubtful, {}, labels) == []
    doubtful.scores["vt"][:] = 0.3
    assert [(e["label"], e["start"], e["end"]) for e in find_episodes(doubtful, {}, labels)] == [("vt", 80, 200)]


@pytest.mark.parametrize("kind", ["flutter", "svt", "af"])
def test_a_fast_rate_that_drifts_is_sinus_and_one_that_starts_at_once_is_not(kind):
    assert found(np.linspace(70, 35, 300).astype(int), **{kind: range(150, 290)}) == []
    named = "svt" if kind == "svt" else "flutter"  # AF is never regular
    assert found([80] * 50 + [40] * 100 + [80] * 50, **{kind: range(50, 150)}) == [(named, 4000, 8000)]
    assert found([40] * 200, **{kind: range(200)}) == [(named, 0, 8000)]


def test_an_svt_that_warms_up_and_ends_at_once_is_no_sinus_rhythm():
    lengths = [66] * 50 + list(np.linspace(62, 40, 50).astype(int)) + [99] + [68] * 30
    assert [episode[0] for episode in found(lengths, svt=range(60, 100))] == ["svt"]


def test_a_rate_that_swings_with_the_breath_is_no_slow_flutter():
    assert found(np.rint(86 + 3 * np.sin(np.arange(200) / 3)).astype(int), flutter=range(200)) == []
    assert found([86] * 200, flutter=range(200)) == [("flutter", 0, 17200)]


def test_from_beat_times_flutter_is_af_and_a_gap_is_noise():
    assert found([40] * 50, flutter=range(50), timing_only=True) == [("af", 0, 2000)]
    lengths, gap = [80] * 9 + [900] + [80] * 9, {"beatless": [9], "unreadable": [720, 1620]}
    assert found(lengths, asystole=range(19), timing_only=True, **gap) == [("noise", 720, 1620)]


@given(st.integers(0, 10_000), st.booleans())
def test_beat_times_never_name_what_needs_a_signal(seed, shipped):
    rng = np.random.default_rng(seed)
    made = scored(rng.integers(25, 500, 40))
    for scores in made.scores.values():
        scores[:] = np.repeat(rng.random(4), 10)
    if not shipped:
        del made.scores["noise"]
    episodes = find_episodes(made, {}, rng.choice(list("NSV"), 40), timing_only=True)
    assert {episode["label"] for episode in episodes}.isdisjoint(NEED_A_SIGNAL)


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


@pytest.mark.parametrize("timing_only", [False, True])
@pytest.mark.parametrize(
    ("kind", "lengths"),
    [
        ("af", [70, 80, 95] * 10),
        ("flutter", [40] * 30),
        ("svt", [40] * 30),
        ("vt", [40] * 30),
        ("vf", [25, 30, 38] * 10),
    ],
)
def test_a_threshold_above_the_score_leaves_no_episode(kind, lengths, timing_only):
    made, labels = scored(lengths, **{kind: range(30)}), np.array(["V" if kind == "vt" else "N"] * 30)
    if timing_only and kind not in ("af", "svt"):
        made, kind = scored(lengths, flutter=range(30)), "af"
    for threshold, expected in ((0.85, [kind]), (0.95, [])):
        episodes = find_episodes(made, {kind: threshold}, labels, timing_only)
        assert [episode["label"] for episode in episodes] == expected


@given(st.integers(0, 10_000), st.sampled_from(EPISODE_LABELS[:-1]), st.floats(0.71, 1))
def test_every_episode_passes_a_raised_threshold(seed, kind, threshold):
    rng = np.random.default_rng(seed)
    made = scored(rng.integers(30, 120, 60), beatless=np.flatnonzero(np.repeat(rng.random(10) < 0.3, 6)))
    for scores in made.scores.values():
        scores[:] = np.repeat(rng.random(10) ** 2, 6)
    for episode in find_episodes(made, {kind: threshold}, rng.choice(list("NSV"), len(made.peaks))):
        within = (made.spans[:, 1] > episode["start"]) & (made.spans[:, 0] < episode["end"])
        assert episode["label"] != kind or made.scores[kind][within].max() > threshold
