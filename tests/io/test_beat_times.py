import datetime

import numpy as np
import pandas as pd
import pytest
import wfdb
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm.errors import EcgError
from ecg_lm.io.read import as_recording, as_source, find_recordings, open_source, read_recording, split_batch
from ecg_lm.io.recording import BeatTimes, Recording
from tests.helpers import synthetic, write_wfdb

RR = np.rint(820 + 40 * np.sin(np.arange(900) * 1.4) + np.random.default_rng(0).normal(0, 20, 900)).astype(int)
MS = np.append(0, np.cumsum(RR))
STAMPS = [
    (datetime.datetime(2024, 3, 1, 23, 55) + datetime.timedelta(seconds=ms // 1000 + 1)) for ms in MS[1:].tolist()
]


def lines(*columns, title="", separator=","):
    return title + "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


# What a strap sends every two seconds, but for one packet that comes early and is empty.
PACKETS = np.split(RR, sorted([*np.searchsorted(MS[1:], range(2000, MS[-1], 2000)), np.searchsorted(MS[1:], 20_000)]))


def log(cell, names="rr", packets=PACKETS):
    stamps = 1_600_000_000_000 + np.cumsum([2000 * bool(len(packet)) for packet in packets])
    return lines(stamps, [73] * len(packets), [cell([*map(str, p)]) for p in packets], title=f"timestamp,hr,{names}\n")


TEXTS = {
    "Elite HRV": lines(RR),
    "seconds": lines(RR / 1000),
    "decimal commas": lines(RR / 1000, title="RR\n").replace(".", ","),
    "one line": ", ".join(map(str, RR)),
    "Polar Flow": lines(RR, title="duration\n"),
    "Polar Flow, with a flag": lines(RR, ["false"] * len(RR), title="duration,offline\n"),
    "Polar Sensor Logger": lines(
        [s.isoformat() for s in STAMPS], RR, title="Phone timestamp;RR-interval [ms]\n", separator=";"
    ),
    "Polar HRM": "[Params]\nVersion=106\nStartTime=23:55:00.0\nInterval=238\n\n[IntTimes]\n0 1\n[HRData]\n" + lines(RR),
    "Kubios, times and intervals": lines(MS[1:] / 1000, RR / 1000, separator="\t"),
    "numbered": lines(range(len(RR)), RR, title=",0\n"),
    "with a heart rate": lines(60_000 // RR, RR, title="hr,rr_ms\n"),
    "times in seconds": lines(MS / 1000),
    "titled times in ms": lines(MS, title="beat time (ms)\n"),
    "VitalDB": "\ufefftime_second,beat_type,rhythm_label,bad\n0.0,N,N,False\n0.3,,Noise,True\n"
    + lines(MS[1:] / 1000, title="").replace("\n", ",N,AFIB/AFL,False\n"),
    "Empatica": lines(MS[1:] / 1000 + 14.5, RR / 1000, title="1495437325.000000, IBI\n"),
    "packets as cells": log(lambda rr: ",".join(rr)),
    "packets as cells, without a closing comma": log(lambda rr: ",".join(rr)).replace(",\n", "\n"),
    "packets in numbered columns": log(lambda rr: ",".join([*rr, "", "", ""][:3]), "rr1,rr2,rr3"),
    "packets padded with zeros": log(lambda rr: ",".join([*rr, "0", "0", "0"][:3]), "RR 1 (ms),RR 2 (ms),RR 3 (ms)"),
    "packets as lists": log(lambda rr: f'"[{", ".join(rr)}]"'),
    "packets as lists without quotes": log(lambda rr: f"[{', '.join(rr)}]"),
    "packets with None for an empty one": log(lambda rr: "|".join(rr) or "None"),
    "packets with spaces": log(" ".join),
    "packets with semicolons": log(";".join),
    "packets with commas in quotes": log(lambda rr: f'"{",".join(rr)}"'),
    "packets alone": "rr\n" + "".join(f"{packet.tolist()}\n" for packet in PACKETS),
}


@pytest.mark.parametrize("rate", [None, 250])
@pytest.mark.parametrize("name", TEXTS)
def test_text_files_of_beats(tmp_path, name, rate):
    (path := tmp_path / "beats.txt").write_text(TEXTS[name], encoding="utf-8")
    times = open_source(path, rate)
    assert times.sampling_rate == 1000
    np.testing.assert_array_equal(times.peaks, MS)
    with pytest.raises(EcgError, match="times of 901 beats"):
        read_recording(path, rate)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(280, 1900), min_size=12, max_size=80, unique=True), st.sampled_from(["", "RR\n", "ibi\n"]))
def test_any_intervals_come_back(tmp_path_factory, intervals, title):
    if not title and np.mean(np.diff(intervals) > 0) > 0.8:
        return  # these would be times
    (path := tmp_path_factory.mktemp("rr") / "a.txt").write_text(lines(intervals, title=title), encoding="utf-8")
    assert np.diff(open_source(path).peaks).tolist() == intervals


def test_empatica_skips_beats_and_shifts_none(tmp_path):
    kept = np.flatnonzero(np.arange(len(RR)) % 5 != 3)
    (path := tmp_path / "IBI.csv").write_text(
        lines(MS[1:][kept] / 1000 + 14.5, RR[kept] / 1000, title="1495437325.000000, IBI\n"), encoding="utf-8"
    )
    np.testing.assert_array_equal(open_source(path).peaks, MS)


def test_lists_that_first_show_far_down(tmp_path):
    packets = [np.array([2000])] * 1200 + PACKETS
    (path := tmp_path / "a.csv").write_text(log(" ".join, packets=packets), encoding="utf-8")
    np.testing.assert_array_equal(np.diff(open_source(path).peaks), np.concatenate(packets))


def test_packets_in_a_frame():
    frame = pd.DataFrame({"hr": 73, "rr": [packet.tolist() for packet in PACKETS]})
    np.testing.assert_array_equal(as_source(frame).peaks, MS)


TICKS = np.diff(np.rint(MS * 1.024)).astype(int)


@pytest.mark.parametrize(
    "text",
    [
        *(lines(TICKS, title=f"{name}\n") for name in ["RR (1/1024 s)", "rr_1024", "RR 1/1024s", "RR\n1/1024 s"]),
        log(",".join, packets=np.split(TICKS, np.cumsum([len(packet) for packet in PACKETS]))),
    ],
    ids=lambda text: text[:14],
)
def test_bluetooth_ticks_are_known_by_name_or_by_the_clock(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(open_source(path).peaks, MS, atol=1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(RR, RR[::-1], title="rr1,rr2\n"), "two series"),
        (lines(TICKS, title="RR (ticks)\n"), "unit of"),
        (lines([*MS[:20] / 1000, "nan", *MS[21:] / 1000], title="beat time (s)\n"), "no time at line 22"),
        (log(lambda rr: ",".join([*rr, "1"]), "rr,contact"), "intervals last"),
    ],
    ids=["two series", "unknown unit", "lost beat", "packets before a flag"],
)
def test_beats_that_could_be_misread_are_refused(tmp_path, text, cause):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(EcgError, match=cause):
        open_source(path)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("rate", [100, 250, 1000])
def test_counts_of_the_same_size_stay_a_signal(tmp_path, rate, noise):
    ecg = synthetic(12, rate=rate)[0]
    counts = np.rint(200 * np.random.default_rng(0).normal(ecg, noise) + 800).astype(int)
    (path := tmp_path / "a.txt").write_text(lines(counts), encoding="utf-8")
    np.testing.assert_array_equal(open_source(path, rate).signal[:, 0], counts)
    with pytest.raises(EcgError, match="--sampling-rate"):
        open_source(path)


def test_the_misread_samples(data_dir):
    folder = data_dir / "misread"
    if not folder.is_dir():
        pytest.skip("needs the folder misread")
    for name in ("rr-packets-ragged.csv", "rr-packets-lists.csv", "rr-1024.csv"):
        intervals = np.diff(open_source(folder / name).peaks)
        assert len(intervals) == 600
        assert 60_000 / intervals.mean() == pytest.approx(121.9, abs=0.05)
        assert np.sqrt(np.mean(np.diff(intervals) ** 2)) == pytest.approx(24.3, abs=0.1)
    assert read_recording(folder / "counts.txt", 360).duration == 30
    with pytest.raises(EcgError, match="could be RR intervals or"):
        open_source(folder / "counts.txt")
    assert read_recording(folder / "dots.csv", 360).signal.max() == pytest.approx(2.61)
    assert read_recording(folder / "sub-01_physio.tsv.gz").duration == 30


def test_what_is_unclear_is_asked_and_can_be_answered(tmp_path):
    path = tmp_path / "a.txt"
    slow_breathing = np.rint(900 + 80 * np.sin(np.arange(900) * 0.7)).astype(int)
    path.write_text(lines(slow_breathing), encoding="utf-8")
    with pytest.raises(EcgError, match=r"could be RR intervals or.*`RR \(ms\)`.*--lead 0"):
        open_source(path, 250)
    assert isinstance(open_source(path, 250, leads=0), Recording)
    path.write_text(lines(slow_breathing, title="RR (ms)\n"), encoding="utf-8")
    assert isinstance(open_source(path, 250), BeatTimes)

    samples = MS * 360 // 1000
    path.write_text(lines(samples), encoding="utf-8")
    with pytest.raises(EcgError, match="ms or samples"):
        open_source(path)
    times = open_source(path, 360)
    assert (times.sampling_rate, times.peaks.tolist()) == (360, samples.tolist())


def test_a_long_unnamed_series_is_intervals_if_its_variability_changes(tmp_path):
    path = tmp_path / "a.txt"
    night = np.rint(np.random.default_rng(0).normal(900, np.linspace(15, 45, 3000))).astype(int)
    path.write_text(lines(night), encoding="utf-8")
    assert np.diff(open_source(path).peaks).tolist() == night.tolist()


def test_times_that_step_back_and_lost_intervals(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(lines(np.r_[MS[:50], MS[40:]] / 1000), encoding="utf-8")
    with pytest.raises(EcgError, match="backwards at line 51"):
        open_source(path)
    path.write_text(lines([*RR[:20], 0, *RR[20:]], title="RR\n"), encoding="utf-8")
    with pytest.raises(EcgError, match="no interval at line 22"):
        open_source(path)
    logged = np.r_[:300, 400:900]
    path.write_text(lines(np.array(STAMPS)[logged], RR[logged], title="time,rr\n"), encoding="utf-8")
    times = open_source(path)
    assert abs(times.peaks[-1] - MS[-1]) < 1000
    assert times.start_time == datetime.time(23, 55, 1)


def test_arrays_and_frames(tmp_path):
    np.savez(tmp_path / "a.npz", peaks=MS, sampling_rate=500)
    np.save(tmp_path / "b.npy", RR)
    assert open_source(tmp_path / "a.npz").duration == pytest.approx(MS[-1] / 500, abs=0.01)
    for value in (tmp_path / "b.npy", pd.DataFrame({"RR (ms)": RR}), pd.Series(MS / 1000, name="beat_time")):
        np.testing.assert_array_equal(as_source(value).peaks, MS)


ROW = {"peaks": MS[:40].tolist(), "sampling_rate": 1000, "length": 50_000, "array": None, "leads": []}
ROWS = Dataset.from_list([ROW] * 3)


def test_a_mapping_is_one_source_and_no_recording():
    for row in (ROW, ROWS[0], ROWS.with_format("numpy")[0]):
        assert split_batch(row) is None
        assert as_source(row).duration == 50
    with pytest.raises(EcgError, match=r"signal.*is missing"):
        as_recording(ROW)
    assert isinstance(as_source(ROW | {"array": np.zeros(50_000), "leads": ["II"]}), Recording)


def test_batches():
    bare = ROWS.select_columns(["peaks", "sampling_rate"])
    batches = [[ROW] * 3, [as_source(ROW)] * 3, ROWS, ROWS[:], ROWS.to_pandas(), bare, bare.with_format("numpy")[:]]
    for batch in [*batches, {"peaks": [ROW["peaks"]] * 3, "sampling_rate": 1000}]:
        assert [as_source(item).peaks.tolist() for item in split_batch(batch)] == [ROW["peaks"]] * 3
    counted = ROWS.map(
        lambda batch: {"n": [len(as_source(row).peaks) for row in split_batch(batch)]},
        batched=True,
        new_fingerprint="n",
    )
    assert counted["n"] == [40] * 3


def test_annotation_files_and_folders(tmp_path):
    def annotate(name, extension, samples):
        wfdb.wrann(name, extension, np.array(samples), ["N"] * len(samples), write_dir=str(tmp_path))

    write_wfdb(tmp_path / "full", synthetic()[0], 250)
    annotate("full", "atr", [100, 300, 500])
    (tmp_path / "a01.hea").write_text("a01 1 100 90000 22:00:00\na01.dat 16 200 12 0 0 0 0 ECG\n", encoding="utf-8")
    annotate("a01", "qrs", MS // 10)
    annotate("a01", "apn", [0, 6000, 12_000])
    assert [path.name for path in find_recordings(tmp_path)] == ["a01.qrs", "full.hea"]
    for name in ("a01.qrs", "a01.hea", "a01"):
        times = as_source(tmp_path / name)
        assert (times.sampling_rate, times.duration, times.start_time) == (100, 900, datetime.time(22))
        np.testing.assert_array_equal(times.peaks, MS // 10)
    with pytest.raises(EcgError, match="labels or notes, not beats"):
        as_source(tmp_path / "a01.apn")
    annotate("a01", "atr", MS // 10 + 1)
    with pytest.raises(EcgError, match=r"a01\.atr or a01\.qrs"):
        as_source(tmp_path / "a01.hea")
