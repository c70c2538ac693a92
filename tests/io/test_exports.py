"""Text as devices and programs export it. Each case must give the same signal."""

import bz2
import datetime
import gzip
import json
import lzma
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.io import delimited
from tests.helpers import synthetic

X = synthetic(12)[0].round(3)
N = np.arange(len(X))
T = (N / 250).round(3)
BREATH = np.sin(T * 1.5).round(4)
NOISE = np.random.default_rng(0).normal(0, 1, len(X)).round(3)
FLAG = (N // 700 % 2).astype(int)
LIST = ",".join(map(str, X))


def rows(top, *columns, sep=","):
    return top + "\n" * bool(top) + "".join(sep.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def read(tmp_path):
    def run(content, name="a.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(tmp_path / name, **options)

    return run


def same(recording, rate=250, expected=X):
    assert recording.sampling_rate == pytest.approx(rate, rel=2e-3)
    np.testing.assert_allclose(recording.signal, np.reshape(expected, (len(expected), -1)), atol=1e-5)


def listed(values, sep=","):
    return sep.join(map(str, values))


PACKETS = X.reshape(-1, 10)
STATED = {
    "band in a name": rows("Time (s),ECG (0.5-150 Hz)", T, X),
    "low-pass in a name": rows("t,ECG 40Hz LP", T, X),
    "rate beside filters": rows("High pass: 0.5 Hz\nfs = 250 Hz, LPF 100 Hz\nNotch 50 Hz\nECG", X),
    "rate in a name": rows("ECG (250 Hz)", X),
    "rate in a title": rows("Recorded with MyDevice at 250 Hz", X),
    "samples a second": rows("250 samples/sec\nECG", X),
    "kilohertz": rows("Sample rate: 0.25 kHz\nECG", X),
    "interval": rows("Sampling interval: 4 ms\nECG", X),
    "interval with its unit first": rows("Sample period (s),0.004\nECG", X),
    "interval in the units": rows("'sample interval','MLII'\n'0.004 sec','mV'", N, X),
    "other intervals": rows("RR interval: 8 ms\nHeart rate: 172\nFrequency: 50 Hz\ndt=0.004 s\nECG", X),
    "rate in a column": rows("ecg,sampling_rate", X, 0 * N + 250),
    "flag": rows("time,value,leadsOff", T, X, FLAG),
    "flag first": rows("time,Lead off,raw", T, FLAG, X),
    "flag named after the ecg": rows("time,ECG_status,ecg_valid,ECG Imp,ECG", T, FLAG, FLAG, NOISE, X),
    "unnamed flag and breath": rows("", T, FLAG, BREATH, X),
    "unknown names": rows("time,foo,bar,baz", T, NOISE, BREATH, X),
    "numbered channels": rows("time,ch1,ch2", T, NOISE, X),
    "wrapping counter": rows("time,k,y", T, N % 16, X),
    "units row": rows("time,Accel_X,ECG\nms,m/(s^2),uV", 4 * N, NOISE, 1000 * X),
    "units that rule out": rows("time,a,b\n[s],[g],[mV]", T, X[::-1], X),
    "labels in comments": rows(
        "# Sampling Rate (Hz):= 250.00\n# Resolution:= 12\n# Labels:= RESP\tECG", BREATH, X, sep="\t"
    ),
    "labchart": rows(
        "Interval=\t0.004 s\nExcelDateTime=\t4.5e+004\t01/02/2024 10:00:00\nTimeFormat=\tStartOfBlock\n"
        "ChannelTitle=\tECG\tResp\nRange=\t2.000 V\t10.000 V\nUnitName=\tµV\t*",
        *(T, 1000 * X, BREATH),
        sep="\t",
    ).replace(f"\t{BREATH[900]}\n", f"\t{BREATH[900]}\t#* stood up\n"),
    "labchart, one channel": rows("Interval=\t4 ms\nChannelTitle=\tChannel 1\nRange=\t2.000 mV", T, X, sep="\t"),
    "labchart, no times": rows("Interval=\t0.004 s\nChannelTitle=\tChannel 1\nRange=\t2.000 mV", X),
    "biopac": rows(
        "a.acq\n4 msec/sample\n2 channels\nRSP100C\nVolts\nECG100C\nmV\nmin\tCH1\tCH2\t\n\t3000\t3000\t",
        *((T / 60).round(4), BREATH, X),
        sep="\t",
    ),
    "biopac, one channel": rows(
        "a.acq\n4 msec/sample\n1 channels\nECG100C\nVolts\nCH1,\n3000,", X / 1000, [""] * len(X)
    ),
    "packet rows": rows("ms," + listed(f"sample_{i}" for i in range(10)), 40 * N[:300], *PACKETS.T),
    "packet rows named ecg": rows("time," + listed(f"ecg{i}" for i in range(5)), T[::5], *X.reshape(-1, 5).T),
    "unnamed packet rows": rows("", T[::12], *X.reshape(-1, 12).T),
    "long packet rows": rows("time," + listed(f"s{i}" for i in range(100)), T[::100], *X.reshape(-1, 100).T),
    "packets in cells": rows("time,ecg", T[::10], [f'"[{listed(p, ", ")}]"' for p in PACKETS]),
    "packets in bare cells": rows("time;ecg", T[::10], [listed(p, " ") for p in PACKETS], sep=";"),
    "one cell": f'date,type,frequency,duration,signal\n2024-01-01 10:00:00,ECG,250,12,"{LIST}"\n',
    "one cell in brackets": f"fs;ecg;note\n250;[{LIST}];rest\n",
    "one bare cell": f"id,sampling_rate,samples\n7,250,{listed(X, ' ')}\n",
    "a line under a title": f"Sampling rate: 250 Hz\n{LIST}\n",
    "lines of times and samples": f"time,{listed(T)}\nECG,{LIST}\n",
    "json": json.dumps({"fs": 250, "ecg": X.tolist(), "name": "A B"}),
    "json rows": json.dumps([{"time": t, "ecg": x} for t, x in zip(T, X, strict=True)]),
    "gzip": gzip.compress(rows("time,ECG", T, X).encode()),
    "bzip2": bz2.compress(rows("time,ECG", T, X).encode()),
    "xz": lzma.compress(rows("time,ECG", T, X).encode()),
    "inverted": rows("time,-aVR", T, -X),
    "thousands in times": rows("time_ms;ecg", [f"{50_000 + 4 * i:,}" for i in N], X, sep=";"),
    "a line of spaces": rows("fs=250\nECG", X[:9]) + "  \n" + rows("", X[9:]),
    "sixteen-bit clock": rows("millis,ecg", (60_000 + 4 * N) % 2**16, X),
}
UNSTATED = {
    **{title: rows(f"{title}\nECG", X) for title in ["LPF: 150 Hz", "Low-pass 300Hz", "0.05-150 Hz", "EMG: 35 Hz"]},
    **{title: rows(f"{title}\nECG", X) for title in ["Frequency: 60 Hz", "Cutoff frequency: 200 Hz", "Mode 100 Hz"]},
    "brackets": f"[{LIST}]",
    "brackets with spaces": f"[ {listed(X, ', ')} ]\n",
    "brackets, a line each": json.dumps(X.tolist(), indent=1),
    "brackets, wrapped": np.array2string(X, threshold=10**6),
    "parentheses": f"({LIST})",
    "braces": f"{{{LIST}}}",
    "assignment": f"ecg = [{LIST}]",
    "brackets under a name": f"ecg\n[{LIST}]",
    "quoted line": f'"{LIST}"',
    "each row in brackets": rows("", [f"[{i}" for i in N], [f" {x}]" for x in X]),
    "line": LIST,
    "line with decimal commas": listed(X, ";").replace(".", ","),
    "line with spaces": listed(X, " "),
    "wrapping sequence number": rows("seq,ecg", N % 256, X),
}


@pytest.mark.parametrize("name", STATED)
def test_an_export_that_gives_its_rate(read, name):
    same(read(STATED[name]))


@pytest.mark.parametrize("name", UNSTATED)
def test_an_export_that_needs_a_rate(read, name):
    same(read(UNSTATED[name], sampling_rate=250))
    with pytest.raises(EcgError, match="--sampling-rate"):
        read(UNSTATED[name])


@pytest.mark.parametrize(
    ("text", "rate"),
    [("1,000 Hz", 1000), ("1.000 Hz", 1000), ("1 024", 1024), ("2,000.0", 2000), ("512,414 Hz", 512.414)],
)
def test_thousands_in_a_rate(read, text, rate):
    assert read(rows(f"Sampling rate: {text}\nECG", X)).sampling_rate == rate


def test_a_short_list_keeps_its_ends(read):
    same(read(f"[{listed(X[:100])}]", sampling_rate=250), expected=X[:100])


@pytest.mark.parametrize("gap", [slice(500, 750), slice(0, 5000)])
def test_lead_off_marks_are_gaps(read, gap):
    expected = np.tile(X, 2)
    expected[gap] = np.nan
    same(read(rows("", expected).replace("nan", "!"), sampling_rate=250), expected=expected)


def arrival(size, within, jitter=0.0):
    late = np.random.default_rng(1).uniform(0, jitter, len(X))[N // size]
    return 1.7e9 + N // size * size / 250 + late + N % size * within


CLOCKS = {
    "bursts": lambda: arrival(75, 2e-4).round(6),
    "small bursts": lambda: arrival(10, 1e-4, 0.01).round(6),
    "late bursts": lambda: arrival(75, 2e-4, 0.15).round(6),
    "bursts in whole ms": lambda: (1000 * arrival(50, 2e-4, 0.02)).astype(np.int64),
    "shared": lambda: arrival(20, 0, 0.02).round(3),
    "first of a packet": lambda: np.where(N % 50, "", 50_000 + 4 * N),
    "last of a packet": lambda: np.where(N % 50 < 49, "", 50_000 + 4 * N),
    "steps back": lambda: 50_000 + 4 * N + np.array([0, -30, 0])[N // 75 % 3],
}


@pytest.mark.parametrize("lost", [False, True], ids=["whole", "lost packets"])
@pytest.mark.parametrize("name", CLOCKS)
def test_times_of_packets(read, name, lost):
    kept = ~np.isin(N // 300, [2, 6, 7] if lost else [])
    recording = read(rows("timestamp,ecg", CLOCKS[name]()[kept], X[kept]))
    if name == "steps back" and lost:  # such a clock leaves a gap's length in doubt
        assert np.isnan(recording.signal).sum() == pytest.approx(900, abs=16)
    else:
        same(recording, expected=np.where(kept, X, np.nan))


def test_a_clock_of_whole_seconds(read):
    recording = read(rows("time,ecg", [f"10:30:{(i + 100) // 250:02}" for i in N], X))
    same(recording)
    assert recording.start_time == datetime.time(10, 30)


def test_regular_real_gaps_are_not_taken_for_bursts(read):
    kept = N % 270 < 100
    same(read(rows("time,ecg", T[kept], X[kept])), expected=np.where(kept, X, np.nan))


@pytest.mark.parametrize(
    "order", [np.r_[:500, 550:600, 500:550, 600:3000], np.r_[:600, 550:3000], np.r_[1500:3000, :1500]]
)
def test_rows_out_of_order_or_repeated_are_refused(read, order):
    with pytest.raises(EcgError, match="backwards"):
        read(rows("time,ecg", T[order], X[order]))


@pytest.mark.parametrize("rate", [2000, 5000])
def test_an_inferred_rate_must_give_a_usual_heart_rate(read, rate):
    content = rows("time,ecg", (N / rate).round(5), X)
    with pytest.raises(EcgError, match="heart rate"):
        read(content)
    with pytest.warns(EcgWarning, match="250 Hz given is used"):
        same(read(content, sampling_rate=250))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (rows("time,foo,bar", T, NOISE, NOISE[::-1]), "--lead"),
        (rows("time,A1,Chin", T, NOISE, NOISE[::-1]), "--lead"),
        (f'date,frequency,signal\n2024-01-01 10:00:00,250,"{LIST}"\n2024-01-02 10:00:00,250,"{LIST}"', "one recording"),
        (f"[{LIST}", "truncated"),
        (rows("time,ecg", [f"{4 * i} ms" for i in N], X), "unit in the column's name"),
        (rows("time_ms,ecg", 4 * N, [""] * len(N)), "no samples"),
        (np.array2string(X), "cut short"),
        (gzip.compress(LIST.encode())[:-100], "truncated"),
        ("time,ecg\n0," + "x" * 200_000, "too many"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_cannot_be_settled_is_asked(read, content, cause):
    with pytest.raises(EcgError, match=cause):
        read(content, sampling_rate=250)


def test_a_lead_of_packet_rows_can_be_asked_for(read):
    same(read(STATED["packet rows"], leads=0))


def test_a_stray_byte_spoils_neither_name_nor_unit(read):
    content = rows("Café\ntime,ECG (µV)", T, 1000 * X).encode().replace("é".encode(), b"\xe9")
    assert read(content).leads == ["ECG"]
    same(read(content))


def test_leads_are_not_taken_for_packets(read):
    both = np.stack([X, (0.9 * X).round(3), X], axis=1)
    same(read(rows("time,ecg1,ecg2,ecg3", T, *both.T)), expected=both)
    assert read(rows("time,I,II,I-II", T, *both.T), leads=[0, 1, 2]).leads == ["I", "II", "I-II"]


def test_units_and_details(read):
    assert read(rows("time,ECG (a.u.)", T, X)).unit is None
    assert read(rows("time,ECG", T, (200 * X + 512).astype(int))).unit is None
    assert read(rows("time,ECG", T, X)).unit == "mV"
    assert read(rows("ECG of John Smith", X), sampling_rate=250).leads == ["ECG"]
    assert read(rows("time,ECG" + " " * 2000 + "(uV)", T, 1000 * X)).leads == ["ECG"]


STAMPS = {
    "seconds": lambda i: f"{i / 250:.3f}",
    "dates": lambda i: f"2024-01-01 10:00:{i / 250:06.3f}",
    "zoned": lambda i: f"2024-01-01T10:00:{i / 250:06.3f}+02:00",
    "midnight": lambda i: f"{'23:59' if i < 1250 else '00:00'}:{(55 + i / 250) % 60:06.3f}",
}


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.sampled_from([None, *STAMPS]),
    st.sampled_from([",", ";", "\t", "  "]),
    st.lists(
        st.tuples(st.integers(1, 2999), st.sampled_from(["drop", "", "nan", "NA", "!", "inf", "x", "1,5", "#"])),
        max_size=3,
    ),
    st.sampled_from(["\n", "\n\n"]),
)
def test_a_file_reads_the_same_in_blocks_of_any_size(tmp_path_factory, stamp, sep, changes, newline):
    lines = [[STAMPS[stamp](i), str(x)] if stamp else [str(x)] for i, x in enumerate(X)]
    for at, change in changes:
        lines[at] = None if change == "drop" else ["# note"] if change == "#" else [*(lines[at] or [])[:-1], change]
    path = tmp_path_factory.getbasetemp() / "blocks.csv"
    path.write_text(newline.join(sep.join(line) for line in [["time", "ecg"][not stamp :], *lines] if line))
    results = []
    for size in (4000, 10**6):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore", category=EcgWarning):
            patch.setattr(delimited, "BLOCK", size)
            patch.setattr("ecg_lm.io.formats.text_files._HEAD_LINES", 200)
            try:
                results.append(read_recording(path, 250).signal)
            except EcgError as error:
                results.append(str(error))
    np.testing.assert_array_equal(*results)


def test_a_long_file_keeps_its_rate_and_its_gap(read):
    rows_kept = np.r_[:30_000, 30_100:60_000]
    long = np.tile(synthetic(10, rate=360)[0].round(3), 17)[:60_000]
    same(read(rows("time,ecg", (np.arange(60_000) / 360).round(3), long)), 360, long)
    recording = read(rows("time,ecg", (rows_kept / 360).round(3), long[rows_kept]))
    same(recording, 360, np.where(np.isin(np.arange(60_000), rows_kept), long, np.nan))
