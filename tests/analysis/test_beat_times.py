"""Beat times as a recording. The models' scores are made up, since the rules must hold whatever they say."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning
from ecg_lm.applications import Stream, summarize
from ecg_lm.pipelines import load_pipeline
from ecg_lm.pipelines.episodes import EPISODE_LABELS
from ecg_lm.signal.rhythm import flag_beats
from tests.analysis.test_stream import piped


def sinus(beats=600, sway=30, seed=0):
    """Peaks in ms."""
    steps = np.arange(beats)
    rr = 850 + sway * (np.sin(steps * 1.3) + np.sin(steps / 9) + np.random.default_rng(seed).normal(0, 0.3, beats))
    return np.cumsum(rr).astype(int)


def times(peaks):
    return {"peaks": peaks, "sampling_rate": 1000}


def answering(monkeypatch, pipeline, row):
    """The model gives these logits at every token that counts."""

    def logits(self, batch):
        return [np.tile(row, (len(self.scored_tokens(tokens)), 1)) for tokens in batch]

    monkeypatch.setattr(f"ecg_lm.pipelines.{pipeline}.logits", logits)


@pytest.fixture
def saying(monkeypatch):
    """Makes the episode model sure of some labels, and of no others, at every beat."""

    def say(*labels):
        row = np.array([9.0 if label in labels else -9.0 for label in EPISODE_LABELS])
        answering(monkeypatch, "EcgEpisodeDetectionPipeline", row)

    say()
    answering(monkeypatch, "EcgBeatClassificationPipeline", 9 * np.eye(5)[0])
    return say


def test_what_times_allow_and_no_more(analyzer, saying):
    saying("vt", "vf", "asystole", "av_block", "bigeminy", "trigeminy", "paced")
    peaks = sinus()
    peaks[100] -= 300
    peaks[200:] += 4000
    peaks[300:] += 20_000
    summary = analyzer(times(peaks)).summary()
    assert [episode["label"] for episode in summary["episodes"]] == ["noise"]
    assert summary["beat_counts"] == {"N": 599, "S": 1, "V": None, "F": None, "Q": 0}
    assert (summary["holter"]["pauses"]["count"], summary["heart_rate_bpm"]) == (1, pytest.approx(70.5, abs=0.3))
    absent = summary["lead"], summary["holter"]["ventricular"], summary["holter"]["burden"]["vt"], summary["statements"]
    assert {*absent, *summary["intervals"].values()} == {None}
    assert "Only beat times" in summary["not_measured"]
    assert [episode["label"] for episode in analyzer.episodes(times(peaks))] == ["noise"]


def test_a_beat_model_that_says_v_is_heard_as_early(analyzer, monkeypatch):
    answering(monkeypatch, "EcgBeatClassificationPipeline", 9 * np.eye(5)[2])
    peaks = sinus()
    peaks[[100, 200]] -= [300, 150]
    beats = analyzer.beats(times(peaks))
    assert {i: beat["label"] for i, beat in enumerate(beats) if beat["label"] != "N"} == {100: "S", 200: "S"}


def test_af_has_no_early_or_missed_beats_and_no_hrv(analyzer, saying):
    saying("af")
    peaks = 3_600_000 + np.cumsum(np.random.default_rng(0).integers(350, 1400, 200))
    summary = analyzer(times(peaks)).summary()
    assert (summary["rhythm"]["label"], summary["af_burden"], summary["hrv"]["sdnn_ms"]) == ("af", 1, None)
    assert summary["af_episodes"][0]["start_s"] == pytest.approx(peaks[0] / 1000, abs=0.5)
    assert (summary["beat_counts"]["N"], summary["beat_faults"]["share"]) == (200, 0)


@pytest.mark.parametrize(("missed", "extra"), [(40, 0), (0, 40), (20, 20)])
@pytest.mark.parametrize("sway", [8, 50])
def test_hrv_survives_missed_and_extra_beats(analyzer, saying, missed, extra, sway):
    peaks, rng = sinus(2000, sway), np.random.default_rng(sway)
    kept = np.delete(peaks, rng.choice(np.arange(1, 1999), missed, replace=False))
    summary = analyzer(times(np.union1d(kept, rng.integers(peaks[0], peaks[-1], extra)))).summary()
    rr = np.diff(peaks)
    clean = rr.std(), np.sqrt(np.mean(np.diff(rr) ** 2))
    assert (summary["hrv"]["sdnn_ms"], summary["hrv"]["rmssd_ms"]) == pytest.approx(clean, rel=0.05)
    assert summary["beat_faults"] == pytest.approx(
        {"missed": missed, "extra": extra, "share": 0.02}, rel=0.2, abs=0.002
    )
    assert summary["heart_rate_bpm"] == pytest.approx(60_000 / rr.mean(), abs=0.3)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1, 300, 500, 800, 810, 1600, np.nan]), max_size=40))
def test_the_flags_do_not_depend_on_the_unit(intervals):
    rr = np.array(intervals, float)
    flags = flag_beats(rr)
    np.testing.assert_array_equal(flags, flag_beats(rr / 1024))
    assert not (flags.early & flags.perhaps_early).any()


@pytest.mark.parametrize("peaks", [[], [500], [500, 1300]])
def test_too_few_beats_are_unreadable(analyzer, peaks):
    analysis = analyzer(times(peaks))
    assert analysis.summary()["rhythm"]["label"] == "unreadable"
    assert len(summarize(analysis)) == 1


def test_a_wrong_unit_warns_and_waves_are_refused(analyzer, saying):
    with pytest.warns(EcgWarning, match="beat times"):
        analyzer({"peaks": sinus(), "sampling_rate": 250})
    for needs_a_signal in (analyzer.delineation, load_pipeline("ecg-classification", "diagnosis")):
        with pytest.raises(EcgError, match="Give the ECG"):
            needs_a_signal(times(sinus()))


def test_every_output_of_a_file_of_intervals(cli, saying, tmp_path):
    peaks = np.delete(sinus(), 400)
    peaks[100] -= 300
    (path := tmp_path / "strap.txt").write_text("\n".join(map(str, np.diff(peaks))))
    names = {"report": "a.html", "csv": "a.csv", "annotations": "a.ecglm", "plot": "a.png"}
    text = cli("analyze", path, *(part for key, name in names.items() for part in (f"--{key}", tmp_path / name))).out
    assert "1 missed and 0 extra" in text
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("Only beat times", "Early beat", "Poincaré", "Minutes worth a look"))
    assert not any(part in page for part in ("Ventricular", "V beats", "nan"))
    table = pd.read_csv(tmp_path / "a.csv")
    assert (table["label"][100], table["fault"][400], table["qrs_ms"].count()) == ("S", "missed", 0)
    strips = json.loads(cli("summarize", path, "--json").out)
    assert any("early beat" in strip["reason"] and strip["start"] < peaks[100] < strip["stop"] for strip in strips)


def test_a_stream_of_beat_times_gives_those_of_the_whole(analyzer, saying):
    saying("af")
    peaks = np.cumsum(np.random.default_rng(0).integers(400, 1200, 150))
    peaks[100:] += 60_000
    found = []
    for size in (1, 37):
        live = Stream(1000, analyzer=analyzer)
        found.append([e for at in range(0, 150, size) for e in live.push({"peaks": peaks[at : at + size]})])
        with pytest.raises(EcgError, match="Count from"):
            live.push({"peaks": [5]})
        with pytest.raises(EcgError, match="either"):
            live.push(np.zeros(9))
        found[-1] += live.finish()
    assert found[0] == found[1]
    assert [event["sample"] for event in found[0] if "sample" in event] == peaks.tolist()
    ended = [event for event in found[0] if "start" in event and "ongoing" not in event]
    spans = [
        sorted((e["start"], e["end"], e["label"]) for e in some)
        for some in (ended, analyzer(times(peaks)).events.episodes)
    ]
    assert spans[0] == spans[1]


@pytest.mark.parametrize(("title", "scale", "climbs"), [("", 1, False), ("RR (s)\n", 1000, False), ("", 1000, True)])
def test_the_stream_command_tells_intervals_and_times(cli, saying, monkeypatch, title, scale, climbs):
    peaks = sinus(40) - sinus(40)[0]
    monkeypatch.setattr("sys.stdin", piped(title + "\n".join(map(str, (peaks if climbs else np.diff(peaks)) / scale))))
    assert [json.loads(line)["sample"] for line in cli("stream").out.splitlines()] == peaks.tolist()


def test_the_stream_command_takes_counts_for_a_signal(cli, monkeypatch, toy):
    monkeypatch.setattr("sys.stdin", piped("\n".join(map(str, np.rint(1000 + 200 * toy[:1500])))))
    assert 5 < len(cli("stream", "--sampling-rate", 360).out.splitlines()) < 12


def test_the_shipped_model_finds_af_from_times_alone(analyzer):
    rng = np.random.default_rng(0)
    sinus, af = 850 + 30 * np.sin(np.arange(200)) + rng.normal(0, 8, 200), rng.lognormal(np.log(650), 0.22, 200)
    peaks = np.cumsum(np.concatenate([sinus, af, sinus])).astype(int)
    (episode,) = analyzer({"peaks": peaks, "sampling_rate": 1000}).episodes
    np.testing.assert_allclose(episode, peaks[[200, 400]], atol=8000)
