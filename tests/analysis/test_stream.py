import io
import json
from itertools import pairwise

import numpy as np
import pytest

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.analysis.stream import _Episodes
from ecg_lm.applications import Stream
from ecg_lm.data.holter import annotation_columns
from ecg_lm.signal.spans import match_events
from tests.helpers import errors, synthetic

X, PEAKS = synthetic(24)


def piped(text):
    return io.TextIOWrapper(io.BytesIO(text.encode()))


def pushed(live, signal, sizes):
    """Each event, with the samples that had been pushed when it came."""
    edges = np.minimum(np.cumsum([0, *np.resize(sizes, len(signal))]), len(signal))
    edges = edges[: np.searchsorted(edges, len(signal)) + 1]
    events = [(stop, event) for start, stop in pairwise(edges) for event in live.push(signal[start:stop])]
    return events + [(len(signal), event) for event in live.finish()]


def beats_of(events):
    return [event["sample"] for event in events if "sample" in event]


def test_the_size_of_the_pieces_leaves_no_trace(analyzer, toy):
    x = np.stack([toy[:7000], -toy[:7000]], axis=1)
    found = [[e for _, e in pushed(Stream(360, analyzer=analyzer), x, sizes)] for sizes in ([7000], [1, 0, 108, 1999])]
    assert found[0] == found[1]
    assert len(beats_of(found[0])) > 30


def test_beats_come_soon_and_are_those_of_the_whole_recording(analyzer, toy):
    x, live = toy[: 260 * 360], Stream(360, analyzer=analyzer)
    beats = [(now, event) for now, event in pushed(live, x, [108]) if "sample" in event]
    whole = analyzer(x, 360)
    partner = match_events(whole.tokens.peaks, np.array([beat["sample"] for _, beat in beats]), 3)
    same = (partner >= 0) & (whole.labels[partner] == [beat["label"] for _, beat in beats])
    assert same.sum() >= 0.98 * max(len(beats), len(whole.labels))
    assert max(now - beat["sample"] for now, beat in beats) < 5.1 * 360
    assert len(live._buffer) < len(x)


def test_asystole_is_reported_while_it_lasts_and_ends_as_one_episode(analyzer):
    still = np.random.default_rng(0).normal(0, 0.008, 240 * 250)
    events = pushed(Stream(250, analyzer=analyzer), np.concatenate([X, still, X]), [75])
    (soon, first), (_, final) = [(now / 250, event) for now, event in events if "start" in event]
    assert (first["ongoing"], set(final)) == (True, {"label", "start", "end", "score"})
    assert first["label"] == final["label"] == "asystole"
    assert soon < 24 + 10
    assert [final["start"] / 250, final["end"] / 250] == pytest.approx([24, 264], abs=1.5)


def test_nan_is_a_gap_and_never_asystole(analyzer):
    events = [
        e for _, e in pushed(Stream(250, analyzer=analyzer), np.concatenate([X, np.full(5000, np.nan), X]), [500])
    ]
    assert errors([*PEAKS, *PEAKS + 11000], beats_of(events), 250) == 0
    assert {event["label"] for event in events if "start" in event} <= {"noise"}


def test_an_episode_that_flickers_is_reported_once():
    joined, reports = _Episodes(rate=1, ahead=2.6), []
    views = {14: (10, 14), 16: (10, 16), 18: None, 20: (9, 19), 22: (11, 20), 28: (11, 20), 30: (11, 21), 32: (11, 20)}
    for now, span in views.items():
        found = [{"label": "vt", "start": span[0], "end": span[1], "score": 0.9}] if span else []
        reports += [(now, e["start"], e["end"], e.get("ongoing")) for e in joined.update(found, now, last=False)]
    assert reports == [(14, 10, 14, True), (28, 10, 20, None)]


def test_a_rhythm_that_is_named_anew_ends_where_the_next_begins():
    joined, reports = _Episodes(rate=1, ahead=3), []
    for now, label, end in ((16, "vt", 16), (18, "vt", 18), (20, "vf", 20), (22, "vf", 22), (30, "vf", 23)):
        found = [{"label": label, "start": 10, "end": end, "score": 0.9}]
        reports += [(e["label"], e["start"], e["end"], "ongoing" in e) for e in joined.update(found, now, last=False)]
    assert reports == [("vt", 10, 16, True), ("vt", 10, 15, False), ("vf", 15, 20, True), ("vf", 15, 23, False)]


def test_vf_is_reported_within_ten_seconds(analyzer, data_dir):
    notes = annotation_columns(data_dir / "vfdb" / "426")
    lengths = np.diff(notes["rhythm_starts"]) * np.isin(notes["rhythms"][:-1], ["VF", "VFIB"])
    onset = notes["rhythm_starts"][np.argmax(lengths > 30 * 250)]
    x = read_recording(data_dir / "vfdb" / "426", start=onset - 30 * 250, stop=onset + 12 * 250).signal
    events = pushed(Stream(250, analyzer=analyzer), x, [75])
    assert min(now for now, event in events if event["label"] == "vf" and event["end"] > 30 * 250) < 40 * 250


@pytest.mark.parametrize(
    ("piece", "cause"),
    [
        (np.zeros((10, 2)), "number of leads is 1"),
        (np.zeros((1, 500)), "shape"),
        (np.zeros((2, 2, 2)), "shape"),
        (["a", "b"], "numeric"),
        ([[1], [2, 3]], "differ"),
    ],
)
def test_a_bad_piece_leaves_the_stream_as_it_was(analyzer, piece, cause):
    live = Stream(250, analyzer=analyzer)
    events = live.push([]) + live.push(X[:900]) + live.push(np.empty((0, 3)))
    with pytest.raises(EcgError, match=cause):
        live.push(piece)
    events += live.push(X[900:1500].tolist()) + live.finish()
    with pytest.raises(EcgError, match="finished"):
        live.push(X)
    assert errors(PEAKS[PEAKS < 1500], beats_of(events + live.finish()), 250) == 0


def test_the_rate_is_required_and_nothing_gives_nothing(analyzer):
    with pytest.raises(EcgError, match="sampling rate"):
        Stream()
    assert Stream(250, analyzer=analyzer).finish() == []


@pytest.mark.parametrize(("header", "row"), [("", "{x}"), ("time,II,V1\n", "{t},{x},"), ("# a note\n", "{x} {x}\r")])
def test_the_command(cli, monkeypatch, header, row):
    lines = (row.format(t=i / 250, x=x) + "\n" for i, x in enumerate(X[:1500]))
    monkeypatch.setattr("sys.stdin", piped(header + "".join(lines)))
    events = map(json.loads, cli("stream", "--sampling-rate", 250).out.splitlines())
    assert errors(PEAKS[PEAKS < 1500], beats_of(events), 250) == 0


@pytest.mark.parametrize(("line", "cause"), [("1,2", "Line 1501 has 2 values"), ("oops", "Line 1501 is not numbers")])
def test_a_bad_line_is_named_after_what_came_before_it(cli, monkeypatch, line, cause):
    monkeypatch.setattr("sys.stdin", piped("\n".join([*map(str, X[:1500]), line])))
    printed = cli("stream", "--sampling-rate", 250, status=1)
    assert cause in printed.err
    assert len(printed.out.splitlines()) == (PEAKS < 1500).sum()


def test_a_unit_is_applied_and_a_doubtful_one_is_told_once(cli, analyzer, monkeypatch):
    def events(x, **options):
        live = Stream(250, analyzer=analyzer, **options)
        return live.push(x[:2000]) + live.finish()

    with pytest.warns(EcgWarning, match="unit is in doubt") as caught:
        events(1000 * X)
    assert len(caught) == 1
    expected = [event["score"] for event in events(X)]
    assert [event["score"] for event in events(1000 * X, unit="uV")] == pytest.approx(expected, abs=1e-3)
    monkeypatch.setattr("sys.stdin", piped("II (uV)\n" + "\n".join(map(str, 1000 * X[:2000]))))
    assert cli("stream", "--sampling-rate", 250).err == "note: Used beats-v2, episodes on lead II.\n"
