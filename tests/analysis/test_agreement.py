"""The statements follow the episodes and the beats, on scores that are set by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm.analysis.agreement import agree, agreed_rhythm, opinion_of
from ecg_lm.analysis.events import Events
from ecg_lm.analysis.measurements import Boundaries, measure_beat
from ecg_lm.analysis.reading import Scores
from ecg_lm.analysis.statements import SINUS, TEXTS, Evidence
from ecg_lm.analysis.twelve_leads import TwelveLeads
from ecg_lm.pipelines.track import EpisodeScores

NAMES = list("NSVFQ")
MEASURED = measure_beat(None, Boundaries(-0.2, -0.1, -0.04, 0.05, 0.34), 0.8)


def agreed(scores, episodes=(), beats=(), seconds=10, top="NORM"):
    """`episodes` are `(kind, start_s, end_s, score)`, and `beats` are `(index, label, probability)`."""
    peaks = np.arange(40, 100 * seconds, 80)
    probabilities = np.tile(np.eye(5)[0], (len(peaks), 1))
    for index, label, probability in beats:
        probabilities[index] = (1 - probability) * np.eye(5)[0] + probability * np.eye(5)[NAMES.index(label)]
    found = [{"label": kind, "start": 100 * a, "end": 100 * b, "score": score} for kind, a, b, score in episodes]
    events = Events(100 * seconds, 100, peaks, np.array(NAMES)[probabilities.argmax(axis=1)], found)
    twelve = TwelveLeads(
        np.zeros((5000, 12)), True, 0, MEASURED, [], [], Evidence(scores, {}, MEASURED), [{"label": top}]
    )
    twelve = agree(twelve, events, probabilities)
    return {each["label"] for each in twelve.statements}, {each["label"] for each in events.episodes}, events, twelve


def test_the_rhythm_is_the_tracks():
    said, _, _, twelve = agreed({"SR": 0.95, "AFIB": 0.9}, [("flutter", 0, 10, 0.6)])
    assert (said, twelve.measurements["pr_ms"]) == ({"AFLT"}, None)
    assert agreed({"SR": 0.6, "AFIB": 0.97})[0] == {"SR"}
    assert agreed({"SR": 0.9, "PSVT": 0.6}, [("svt", 2, 4, 0.9)])[0] == {"SR"}


def test_only_of_a_strip_do_the_statements_have_an_opinion():
    twelve = replace(agreed({})[3], evidence=Evidence({"2AVB": 0.25, "3AVB": 0.5}, {}))
    strip, minute = (opinion_of(twelve, agreed({}, seconds=seconds)[2]) for seconds in (10, 60))
    assert (strip["av_block"] > 0.5 > strip["af"], minute) == (True, {})


def test_an_opinion_can_doubt_a_lone_early_beat_but_never_a_run():
    beats = np.array([0.3 * np.eye(5)[0] + 0.7 * np.eye(5)[NAMES.index(label)] for label in "NVNVVVNSN"])
    none = np.empty(0)
    scores = Scores(EpisodeScores(none, none, {}, none, none, 100), {}, beats, NAMES)
    joint = scores.with_opinion({"V": 0.01, "S": 0.99}).beats
    assert "".join(np.array(NAMES)[joint.argmax(axis=1)]) == "NNNVVVNSN"
    np.testing.assert_allclose(joint.sum(axis=1), 1)


def test_the_episodes_of_a_long_recording_stand():
    assert agreed({"SR": 0.95}, [("flutter", 0, 50, 0.6)], seconds=60)[:2] == ({"AFLT"}, {"flutter"})
    assert agreed({"SR": 0.95, "NORM": 0.9}, [("af", 30, 50, 0.9)], seconds=60)[:2] == ({"SR"}, {"af"})


def test_premature_beats_are_stated_if_they_are_labelled():
    assert agreed({"SR": 0.9, "NORM": 0.9, "PVC": 0.3}, beats=[(4, "V", 0.95)])[0] == {"SR", "PVC"}
    assert agreed({"SR": 0.9, "PVC": 0.6})[0] == {"SR"}
    assert agreed({"SR": 0.9}, beats=[(4, "S", 0.6)])[0] == {"SR", "PAC"}


@pytest.mark.parametrize(("top", "said"), [("NORM", {"SR", "NORM"}), ("MI", {"SR"})])
def test_normal_needs_the_five_scores_too(top, said):
    assert agreed({"SR": 0.9, "NORM": 0.9}, top=top)[0] == said


def test_a_block_is_stated_and_never_normal():
    assert agreed({"SR": 0.9, "NORM": 0.9}, [("av_block", 0, 10, 0.6)])[:2] == ({"SR", "2AVB"}, {"av_block"})
    twelve = agreed({"SR": 0.9}, [("av_block", 0, 10, 0.6)])[3]
    assert agreed_rhythm({"label": "normal", "scores": {"normal": 1.0}}, twelve)["label"] == "other"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(["af", "flutter", "svt", "paced", "noise"]), st.integers(0, 9))
def test_statements_episodes_and_beats_never_contradict(seed, kind, start):
    rng = np.random.default_rng(seed)
    scores = dict(zip(TEXTS, rng.random(len(TEXTS)) ** 8, strict=True))
    said, kinds, events, _ = agreed(
        scores, [(kind, start, 10, rng.uniform(0.5, 1))], [(0, "V", rng.random()), (3, "S", rng.random())]
    )
    assert [code in said for code in ("AFIB", "AFLT")] == [each in kinds for each in ("af", "flutter")]
    assert ("PACE" in said) == (kind == "paced" and start < 5)
    assert not (said & SINUS and kinds & {"af", "flutter"})
    assert ("PVC" in said) == ("V" in events.labels)
