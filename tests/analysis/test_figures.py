"""Holter figures, HRV and the verdict, from beats and episodes that are written out here."""

import datetime
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm.analysis.events import EPISODE_NAMES, GRAVE, Events, findings
from ecg_lm.analysis.holter import holter_figures
from ecg_lm.analysis.hrv import hrv_figures
from ecg_lm.analysis.rhythm import RHYTHMS, rhythm, rhythm_timeline

RATE = 1000


def events_of(intervals, labels=None, episodes=(), unreadable=(), tail=0.5, **options):
    """A beat at half a second, and one after each interval. Everything is in seconds."""
    peaks = np.rint(RATE * (0.5 + np.cumsum([0, *intervals]))).astype(int)
    found = [{"label": kind, "start": int(a * RATE), "end": int(b * RATE), "score": 1.0} for kind, a, b in episodes]
    lost = (RATE * np.reshape(unreadable, (-1, 2))).astype(int)
    names = np.array(list((labels or "").ljust(len(peaks), "N")))
    return Events(peaks[-1] + int(tail * RATE), RATE, peaks, names, found, lost, **options)


def swaying(seconds, **milliseconds):
    """Intervals around 0.8 s, with a sine of the given size in each band."""
    intervals, now = [], 0.0
    while now < seconds:
        waves = (size * np.sin(2 * np.pi * {"lf": 0.1, "hf": 0.25}[band] * now) for band, size in milliseconds.items())
        intervals.append(0.8 + sum(waves) / 1000)
        now += intervals[-1]
    return intervals


def verdict(events):
    return rhythm(events, list(RHYTHMS), rhythm_timeline(events))


def test_singles_couplets_and_runs():
    labels = "NNVNNVVNNVVVNNVVVVVNNSNSSSN"
    intervals = [1.0] * (len(labels) - 1)
    intervals[9:11], intervals[14:18] = [0.3] * 2, [0.5] * 4
    figures = holter_figures(events_of(intervals, labels))
    v, s = figures["ventricular"], figures["supraventricular"]
    assert [[kind[name] for name in ("beats", "singles", "couplets", "runs")] for kind in (v, s)] == [
        [11, 1, 1, 2],
        [4, 1, 0, 1],
    ]
    assert v["longest_run"] == {"beats": 5, "duration_s": 2.0, "bpm": 120.0, "time_s": 13.1, "clock": None}
    assert (v["fastest_run"]["bpm"], v["fastest_run"]["time_s"]) == (200.0, 9.5)


def test_a_gap_is_no_pause_and_splits_a_run():
    figures = holter_figures(events_of([1, 1, 9, 1, 2.5, 1], "NVVVV", unreadable=[(3, 11)]))
    assert figures["pauses"] == {"count": 1, "longest": {"duration_s": 2.5, "time_s": 12.5, "clock": None}}
    assert (figures["ventricular"]["couplets"], figures["ventricular"]["runs"]) == (2, 0)
    assert figures["judged_s"] == figures["duration_s"] - 8


def test_asystole_is_a_pause_and_vf_is_not():
    episodes = [("asystole", 3, 17), ("vf", 19, 38), ("asystole", 40, 60)]
    events = events_of([1, 1, 15, 1, 20, 1], episodes=episodes, unreadable=[(2.9, 17.2), (19, 38.2)], tail=20.5)
    figures = holter_figures(events)
    assert (figures["pauses"]["count"], figures["pauses"]["longest"]["duration_s"], events.judged) == (2, 20, 1)


def test_rates_and_hours_follow_the_clock():
    intervals = [1.0] * 1500 + [0.5] * 20 + [1.0] * 3000 + [1.5] * 20 + [1.0] * 1000
    events = events_of(intervals, episodes=[("af", 1700, 2160)], start_time=datetime.time(23, 30))
    figures = holter_figures(events)
    lowest, highest = (figures["heart_rate"][name] for name in ("lowest", "highest"))
    assert (lowest["bpm"], lowest["clock"][:5], highest["bpm"], highest["clock"][:5]) == (40, "00:45", 120, "23:55")
    assert [hour["clock"] for hour in figures["hours"]] == ["23:30:00", "00:00:00", "01:00:00"]
    assert [hour["burden"]["af"] for hour in figures["hours"][:2]] == [
        {"episodes": 1, "duration_s": 100, "share": round(100 / 1800, 6)},
        {"episodes": 0, "duration_s": 360, "share": 0.1},
    ]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    beats=st.lists(st.tuples(st.sampled_from([0.3, 0.8, 0.9, 2.5, 900]), st.sampled_from("NNSV")), max_size=60),
    episodes=st.lists(
        st.tuples(st.sampled_from(list(EPISODE_NAMES)), st.floats(0, 0.5), st.floats(0.6, 1)), max_size=4
    ),
)
def test_the_hours_add_up_and_all_is_json(beats, episodes):
    intervals, labels = [beat[0] for beat in beats], "".join(beat[1] for beat in beats)
    end = sum(intervals) + 0.99
    events = events_of(intervals, labels, [(kind, a * end, b * end) for kind, a, b in episodes])
    figures = holter_figures(events)
    json.dumps([figures, hrv_figures(events), findings(events), verdict(events)], allow_nan=False)
    for part, name in (("ventricular", "beats"), ("supraventricular", "couplets"), ("pauses", "count")):
        assert sum(hour[part][name] for hour in figures["hours"]) == figures[part][name]
    assert sum(hour["judged_s"] for hour in figures["hours"]) == pytest.approx(figures["judged_s"])
    if (rate := figures["heart_rate"])["lowest"]:
        assert rate["lowest"]["bpm"] <= rate["mean_bpm"] <= rate["highest"]["bpm"]


def test_time_domain_by_hand():
    figures = hrv_figures(events_of([0.8, 0.9] * 20))
    expected = {
        "mean_nn_ms": 850,
        "sdnn_ms": 50 * (40 / 39) ** 0.5,
        "rmssd_ms": 100,
        "pnn50_percent": 97.5,
        "sd2_ms": 0,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-3)
    assert figures["sd1_ms"] == pytest.approx(100 / 2**0.5, rel=0.02)
    assert hrv_figures(events_of([0.6] * 500 + [0.75] * 400 + [1.0] * 300))["sdann_ms"] == pytest.approx(202, abs=1)


def test_pnn50_passes_over_exactly_50_ms_and_is_of_all_nn_intervals():
    for rate in (360, 1000):
        peaks = np.cumsum([287 * rate // 360, 287 * rate // 360 + rate // 20] * 30)
        assert hrv_figures(Events(peaks[-1] + 1, rate, peaks, np.full(60, "N")))["pnn50_percent"] == 0
    figures = hrv_figures(events_of([0.8, 0.9] * 21, "N" * 21 + "V"))
    assert (figures["nn_intervals"], figures["pnn50_percent"]) == (40, 95)


def test_each_band_holds_its_sine():
    figures = hrv_figures(events_of(swaying(900, lf=40, hf=20)))
    assert [figures[name] for name in ("lf_ms2", "hf_ms2", "lf_hf")] == pytest.approx([800, 200, 4], rel=0.03)


def test_ectopics_af_noise_and_missed_beats_are_left_out():
    intervals = [0.8] * 30 + [0.5, 1.1] + [0.8] * 30 + [1.6] + [0.8] * 30 + [0.5, 1.0, 0.7, 0.9] * 5 + [0.8] * 30
    for kind in ("af", "noise"):
        figures = hrv_figures(events_of(intervals, "N" * 31 + "V", [(kind, 75.8, 91.1)]))
        assert (figures["nn_intervals"], figures["sdnn_ms"], figures["rmssd_ms"]) == (120, 0, 0)


@pytest.mark.parametrize(
    ("seconds", "missing"),
    [(8, 10), (30, 4), (90, 3), (200, 1), (900, 0)],
)
def test_a_figure_is_null_until_there_is_enough_for_it(seconds, missing):
    figures = hrv_figures(events_of(swaying(seconds, lf=30, hf=30)))
    assert list(figures.values()).count(None) == missing


@pytest.mark.parametrize("kind", GRAVE)
def test_never_normal_beside_a_grave_episode(kind):
    events = events_of([0.8] * 2000, episodes=[("paced", 0, 9), ("af", 20, 80), (kind, 500, 504), ("noise", 700, 710)])
    assert verdict(events)["label"] == "other"
    assert [finding["label"] for finding in findings(events)] == [kind, "af", "paced", "noise"]


@pytest.mark.parametrize(("lost", "label"), [(0.19, "normal"), (0.21, "noisy")])
def test_never_normal_when_a_fifth_was_not_read(lost, label):
    found = verdict(events_of([1.0] * 999, episodes=[("noise", 0, 1000 * lost)]))
    assert (found["label"], found["judged"]) == (label, pytest.approx(1 - lost))


def test_vf_without_beats_was_read():
    events = events_of([], episodes=[("vf", 0.5, 30)], unreadable=[(0.6, 30)], tail=29.5)
    assert (verdict(events)["label"], events.judged) == ("other", 1)
    assert verdict(events_of([], unreadable=[(0.6, 30)], tail=29.5))["label"] == "unreadable"
