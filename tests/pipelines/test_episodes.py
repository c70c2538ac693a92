"""From scores to episodes, on scores that are set by hand."""

from itertools import groupby, product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.analysis.events import Events
from ecg_lm.analysis.reading import Scores, read
from ecg_lm.pipelines.episodes import EPISODE_LABELS
from ecg_lm.pipelines.track import (
    ATRIAL,
    NEED_A_SIGNAL,
    VENTRICULAR,
    EpisodeScores,
    Kind,
    find_episodes,
    kinds_of,
    viterbi,
)

KINDS = dict.fromkeys(EPISODE_LABELS, Kind()) | {"af": Kind(cost=4, seconds=4)}


def scored(lengths, beatless=(), unreadable=(), **scores):
    """Groups of so many samples at 100 Hz. A label's score is 0.9 in the `range` given for it, and else 0.05."""
    edges, groups = np.append(0, np.cumsum(lengths)), np.arange(len(lengths))
    is_beat = ~np.isin(groups, beatless)
    table = {label: np.where(np.isin(groups, scores.get(label, ())), 0.9, 0.05) for label in EPISODE_LABELS}
    beats, lost = np.where(is_beat, np.cumsum(is_beat) - 1, -1), np.array(unreadable, int).reshape(-1, 2)
    return EpisodeScores(np.stack([edges[:-1], edges[1:]], 1), beats, table, edges[:-1][is_beat] + 20, lost, 100)


def at_random(seed, count=60):
    rng = np.random.default_rng(seed)
    made = scored(rng.integers(30, 120, count), beatless=np.flatnonzero(np.repeat(rng.random(count) < 0.3, 6)[:count]))
    return made.with_scores(**{label: np.repeat(rng.random(count) ** 2, 6)[:count] for label in EPISODE_LABELS})


def spans(episodes):
    return [(episode["label"], episode["start"], episode["end"]) for episode in episodes]


def found(*arguments, timing_only=False, **options):
    return spans(find_episodes(scored(*arguments, **options), KINDS, timing_only))


@given(st.integers(0, 10_000))
def test_no_path_is_better_than_the_one_found(seed):
    rng = np.random.default_rng(seed)
    evidence, seconds = rng.normal(0, 2, (2, 5)), rng.uniform(0.3, 1, 5)
    evidence[rng.random((2, 5)) < 0.1] = -np.inf
    needs = np.column_stack([rng.uniform(0, 2, 2), rng.uniform(0, 2, 2), rng.integers(1, 3, 2)])

    def worth(path):
        total = stop = 0
        for kind, run in groupby(path):
            start, stop = stop, stop + len(list(run))
            if kind >= 0:
                cost, least, fewest = needs[kind]
                if seconds[start:stop].sum() < least or stop - start < fewest:
                    return -np.inf
                total += evidence[kind, start:stop].sum() - cost * ((start > 0) + (stop < 5))
        return total

    path = viterbi(evidence, np.cumsum([0, *seconds]), needs)
    assert worth(path) == pytest.approx(max(map(worth, product((-1, 0, 1), repeat=5))))


def test_vt_is_three_beats_above_a_hundred_a_minute():
    assert found([40] * 9, vt=range(2, 5)) == [("vt", 80, 200)]
    assert found([40] * 9, vt=range(2, 4)) == []
    assert found([70] * 9, vt=range(2, 8)) == []
    assert found([100] * 9, beatless=range(2, 8), vt=range(2, 8)) == [("vt", 200, 800)]


def test_without_complexes_vf_goes_before_vt():
    both = {"vf": range(2, 8), "vt": range(2, 8)}
    made = scored([100] * 9, beatless=range(2, 8), **both)
    made = made.with_scores(vf=0.9 * made.scores["vf"])
    assert spans(find_episodes(made, KINDS)) == [("vf", 200, 800)]


def test_a_score_that_vt_and_vf_divide_is_still_found():
    made = scored([40] * 20, vf=range(5, 15), vt=range(5, 15))
    divided = made.with_scores(vt=0.4 * made.scores["vt"], vf=0.45 * made.scores["vf"])
    assert spans(find_episodes(divided, KINDS)) == [("vf", 200, 600)]


def test_asystole_is_four_seconds_on_a_connected_lead():
    still = range(2, 6)
    assert found([100] * 9, beatless=still, asystole=still) == [("asystole", 120, 620)]
    assert found([100] * 9, beatless=range(2, 4), asystole=still) == []
    assert found([100] * 9, beatless=still, unreadable=[200, 600], asystole=still) == [("noise", 200, 600)]


def test_asystole_lasts_though_its_score_fades():
    assert found([100] * 90, beatless=range(2, 90), asystole=range(2, 12)) == [("asystole", 120, 9000)]


def test_asystole_needs_a_heartbeat_before_it():
    assert found([100] * 12, beatless=range(8), asystole=range(8)) == [("noise", 0, 800)]
    assert found([100] * 12, beatless=range(1, 8), asystole=range(8)) == [("noise", 100, 800)]
    after_vf = found([100] * 12, beatless=range(12), vf=range(5), asystole=range(5, 12))
    assert after_vf == [("vf", 0, 500), ("asystole", 500, 1200)]


def test_time_without_beats_or_a_name_is_noise():
    assert found([100] * 9, beatless=range(2, 8)) == [("noise", 200, 800)]


def test_a_short_break_does_not_split_af_and_pacing_may_overlap_it():
    assert found([70, 80, 90] * 10, af=[*range(10), *range(12, 30)], paced=range(5, 9)) == [
        ("af", 0, 2400),
        ("paced", 390, 720),
    ]


def test_three_beats_of_vt_interrupt_af():
    assert found([50] * 43, af=range(43), vt=range(20, 23)) == [("af", 0, 1000), ("vt", 1000, 1150), ("af", 1150, 2150)]


@pytest.mark.parametrize("kind", ["flutter", "svt"])
@pytest.mark.parametrize("intervals", [(40, 44), (31.6, 34.3), (55, 35)])
def test_a_sure_tachycardia_is_kept_whole_though_its_rate_slides(kind, intervals):
    lengths = np.linspace(*intervals, 180).round().astype(int)
    assert found(lengths, **{kind: range(180)}) == [(kind, 0, lengths.sum())]


def test_from_beat_times_flutter_is_af_and_a_gap_is_noise():
    assert found([40] * 50, flutter=range(50), timing_only=True) == [("af", 20, 2000)]
    lengths, gap = [80] * 9 + [900] + [80] * 9, {"beatless": [9], "unreadable": [720, 1620]}
    assert found(lengths, asystole=range(19), timing_only=True, **gap) == [("noise", 720, 1620)]


@given(st.integers(0, 10_000))
def test_beat_times_never_name_what_needs_a_signal(seed):
    made = at_random(seed)
    made = scored(np.diff(made.spans)[:, 0]).with_scores(**made.scores)
    assert {episode["label"] for episode in find_episodes(made, KINDS, True)}.isdisjoint(NEED_A_SIGNAL)


@given(st.integers(0, 10_000), st.integers(1, 60), st.permutations(EPISODE_LABELS))
def test_there_is_one_rhythm_at_a_time_in_any_order_of_the_labels(seed, count, order):
    made = at_random(seed, count)
    episodes = find_episodes(made, KINDS)
    assert episodes == find_episodes(made._replace(scores={label: made.scores[label] for label in order}), KINDS)
    for track in (VENTRICULAR + ATRIAL, ("bigeminy", "trigeminy"), ("paced",), ("noise",)):
        edges = [0, *(e[key] for e in episodes if e["label"] in track for key in ("start", "end")), made.spans[-1, 1]]
        assert edges == sorted(edges)


def test_labels_of_ones_own_may_overlap():
    made = scored([80] * 20, af=range(12), paced=range(8, 20))
    made = made._replace(scores={"apnea": made.scores["af"], "ischemia": made.scores["paced"]})
    kinds = kinds_of(SimpleNamespace(id2label={0: "apnea", 1: "ischemia"}))
    assert spans(find_episodes(made, kinds)) == [("apnea", 0, 960), ("ischemia", 640, 1600)]


def with_thresholds(**thresholds):
    labels = dict(enumerate(EPISODE_LABELS))
    return kinds_of(SimpleNamespace(id2label=labels, decoding={"vf": {"bias": 2}}, thresholds=thresholds))


@pytest.mark.parametrize("kind", ["af", "flutter", "svt", "vt", "vf"])
def test_a_threshold_above_the_score_leaves_no_episode(kind):
    made = scored([40] * 30, **{kind: range(30)})
    for threshold, expected in ((0.85, [kind]), (0.95, []), (1, [])):
        assert [e["label"] for e in find_episodes(made, with_thresholds(**{kind: threshold}))] == expected


@given(st.integers(0, 10_000), st.sampled_from(EPISODE_LABELS[:-1]), st.floats(0.1, 1))
def test_every_episode_passes_its_threshold(seed, kind, threshold):
    made = at_random(seed)
    scores = 1 - (1 - made.scores["vt"]) * (1 - made.scores["vf"]) if kind in ("vt", "vf") else made.scores[kind]
    for episode in find_episodes(made, with_thresholds(**{kind: threshold})):
        within = (made.spans[:, 1] > episode["start"]) & (made.spans[:, 0] < episode["end"])
        assert episode["label"] != kind or scores[within].max() > threshold


def reading(labels, certainty=0.8, **scores):
    made, classes = scored([40] * len(labels), **scores), list("NSVFQ")
    beats = np.where(np.array(list(labels))[:, None] == classes, certainty, (1 - certainty) / 4)
    events = Events(40 * len(labels), 100, made.peaks, np.array(list(labels)))
    events, probabilities = read(events, Scores(made, KINDS, beats, classes))
    assert np.array(classes)[probabilities.argmax(axis=1)].tolist() == events.labels.tolist()
    return "".join(events.labels), [episode["label"] for episode in events.episodes]


def test_beat_labels_make_a_run_only_if_they_are_surer_than_the_episode_model_is_against_it():
    assert reading("NNVVVNN") == ("NNVVVNN", [])
    assert reading("NNVVVNN", certainty=0.999) == ("NNVVVNN", ["vt"])


def test_beat_labels_follow_the_rhythm():
    assert reading("NNVSNVNN", vt=range(2, 6)) == ("NNVVVVNN", ["vt"])
    assert reading("NNSNNSNN", svt=range(2, 6)) == ("NNSSSSNN", ["svt"])
    assert reading("NSNVNNSNNNNN", af=range(12)) == ("NNNVNNNNNNNN", ["af"])
    assert reading("NSNNSSSSSNN") == ("NSNNNNNNNNN", [])


def test_bigeminy_and_trigeminy_are_what_the_labels_show():
    assert reading("NVNVNVNNNN")[1] == ["bigeminy"]
    assert reading("VNNVNNVNNN", bigeminy=range(10))[1] == ["trigeminy"]
    assert reading("NSNSNSNSNS", bigeminy=range(10))[1] == []
