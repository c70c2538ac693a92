import gzip
import io
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.io.delimited import read_number, read_numbers, stream_rows

X = np.round(np.sin(np.arange(300) / 9) * 1.2, 3)


def table(header="time,ecg", row=lambda i, v: f"{i / 250:.3f},{v}"):
    return "\n".join([header] * bool(header) + [row(i, v) for i, v in enumerate(X)]) + "\n"


CLEAN = table()
VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row=lambda i, v: f'"{i / 250:.3f}","{v}"'.replace(".", ",")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "legacy code page": table("time,ECG (µV)", lambda i, v: f"{i / 250:.3f},{v * 1000:.0f}").encode("cp1252"),
    "titles": "My recorder, version 2\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index column": table(",time,ecg", lambda i, v: f"{i},{i / 250:.3f},{v}"),
    "milliseconds": table("time (ms),ecg", lambda i, v: f"{i * 4},{v}"),
    "nanoseconds": table("timestamp [ns],ecg [V]", lambda i, v: f"{1700000000000000000 + i * 4000000},{v / 1000:.6f}"),
    "timestamps": table(row=lambda i, v: f"2024-01-01T10:00:{i / 250:06.3f},{v}"),
    "clock": table(row=lambda i, v: f"10:00:{i / 250:06.3f},{v}"),
    "other channels": table("time,PPG,ECG,EEG Fp1", lambda i, v: f"{i / 250:.3f},{i % 7},{v},{i % 5}"),
    "units row": table("time,ecg\ns,mV"),
    "dash for no unit": table("time,ecg\ns,-"),
    "unicode minus": CLEAN.replace("-", "−"),
    "bracketed negatives": table(row=lambda i, v: f"{i / 250:.3f},{f'({-v})' if v < 0 else v}"),
    "trailing minus": table(row=lambda i, v: f"{i / 250:.3f},{f'{-v}-' if v < 0 else v}"),
    "full-width digits": CLEAN.replace("1", "１"),
    "apple watch, german": table(
        "Name,A B\nMessrate,250 Hertz\n\nAbleitung,Ableitung I\nEinheit,µV\n",
        lambda i, v: f'"{v * 1000:.1f}"'.replace(".", ","),
    ),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "ecg.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(path, **options)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, name):
    recording = read(tmp_path, VARIANTS[name])
    assert recording.sampling_rate == pytest.approx(250)
    np.testing.assert_allclose(recording.signal, X[:, None], atol=1e-5)


def test_the_rate_is_never_assumed(tmp_path):
    content = table("", lambda i, v: str(v))
    with pytest.raises(EcgError, match="--sampling-rate"):
        read(tmp_path, content)
    np.testing.assert_allclose(read(tmp_path, content, sampling_rate=250).signal[:, 0], X, atol=1e-6)


def test_gaps_never_shift_samples(tmp_path):
    lines = CLEAN.splitlines()
    lines[201] = lines[201].split(",")[0] + ","
    expected = np.where(np.isin(range(300), [*range(100, 150), 200]), np.nan, X)
    np.testing.assert_allclose(read(tmp_path, "\n".join(lines[:101] + lines[151:])).signal[:, 0], expected, atol=1e-6)


def test_a_blank_line_in_a_lone_column_is_a_gap(tmp_path):
    with pytest.warns(EcgWarning):
        signal = read(tmp_path, table("ecg", lambda i, v: "" if i == 50 else str(v)), sampling_rate=250).signal
    np.testing.assert_allclose(signal[:, 0], np.where(np.arange(300) == 50, np.nan, X), atol=1e-6)


@pytest.mark.parametrize("line", [1, 120])
def test_a_spoiled_row_is_named(tmp_path, line):
    lines = CLEAN.splitlines()
    lines[line] += "x7"
    with pytest.raises(EcgError, match=f"ine {line + 1}"):
        read(tmp_path, "\n".join(lines))


def test_a_claimed_length_is_checked_before_memory_is_taken(tmp_path):
    with pytest.raises(EcgError, match="days"):
        read(tmp_path, CLEAN + "90000000,1\n")


def test_a_few_wide_rows_do_not_claim_memory_for_all(tmp_path):
    with pytest.raises(EcgError, match="far fewer"):
        read(tmp_path, ("0.5," * 500 + "\n") * 20 + "\n" * 400_000 + "1\n", sampling_rate=250)


PIECES = st.sampled_from([*'0123456789,,;\t\n\n.-e:" #', "time", "ecg", "nan", "inf", "µV", "Hz", "1e999", "\0"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.binary() | st.lists(PIECES).map("".join), st.sampled_from([None, 250]))
def test_any_input_is_read_or_refused_for_a_reason(tmp_path_factory, content, rate):
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        try:
            outcome = read(tmp_path_factory.getbasetemp(), content, sampling_rate=rate).leads
        except EcgError as error:
            outcome = str(error)
    assert "is a kind of its format" not in outcome  # which stands for an error that nobody foresaw


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(2, 299), st.sampled_from(["", "  ", "# a note, 5", "time,ecg", ",", "// x"]))
def test_a_line_without_data_changes_no_sample(tmp_path_factory, at, line):
    lines = CLEAN.splitlines()
    lines.insert(at, line)
    recording = read(tmp_path_factory.getbasetemp(), "\n".join([*lines, "End of export"]))
    np.testing.assert_allclose(recording.signal[:, 0], X, atol=1e-6)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.650", "0", "1.505"], [1.65, 0, 1.505]),
        (["1.650", "2", "-1.505"], [1.65, 2, -1.505]),
        (["1.650", "999", "1.505"], [1.65, 999, 1.505]),
        (['"1,650"', "0", '"1,505"'], [1.65, 0, 1.505]),
        (["1.012", "987", "995"], [1012, 987, 995]),
        (['"1,012"', "987", "995"], [1012, 987, 995]),
    ],
)
def test_a_mark_groups_thousands_only_among_hundreds(tmp_path, cells, values):
    recording = read(tmp_path, "\n".join(["ECG", *cells * 100]), sampling_rate=250)
    np.testing.assert_allclose(recording.signal[:, 0], values * 100)


def test_one_column_settles_the_mark_of_another(tmp_path):
    recording = read(tmp_path, table("time (ms);ECG (u V)", lambda i, v: f"{4 * i:,};{3000 + round(1000 * v):,}"))
    np.testing.assert_allclose(recording.signal[:, 0], 3 + X, atol=1e-6)


def test_a_mark_that_first_shows_late_in_a_file(tmp_path):
    cells = ["987", "995"] * 3000 + ["1.012"]
    assert read(tmp_path, "\n".join(["ECG", *cells]), sampling_rate=250).signal[-1, 0] == 1012


@pytest.mark.parametrize("names", ["I,2,3", "I,2,3,aVR,aVL,aVF"])
def test_numbered_limb_leads_are_a_header(tmp_path, names):
    count = len(names.split(","))
    recording = read(tmp_path, table(names, lambda i, v: ",".join([str(v)] * count)), sampling_rate=250)
    assert recording.leads == ["I", "II", "III", "aVR", "aVL", "aVF"][:count]
    assert len(recording.signal) == len(X)


PULSE = [f"{v:.7e}" for v in X]


@pytest.mark.parametrize(
    ("row", "unit", "scale"),
    [
        ("  {}   5.0000000e-01   0.0000000e+00\r\n", None, 1),
        ("{}\t 0.5 \t0\t\n", None, 1),
        ("{}\tn/a\t0\n", "n/a", 1),
        ("{}\t0.5\tn/a\n", "microvolts", 1e-3),
        ("{}\t0.5\t0\n", "arbitrary", 1),
    ],
)
def test_bids_as_it_is_really_written(tmp_path, row, unit, scale):
    about = {"SamplingFrequency": 250, "Columns": ["ecg", "respiratory", "trigger"], "ecg": {"Units": unit}}
    (tmp_path / "sub-01_physio.json").write_text(json.dumps(about), encoding="utf-8")
    (path := tmp_path / "sub-01_physio.tsv.gz").write_bytes(gzip.compress("".join(map(row.format, PULSE)).encode()))
    recording = read_recording(path)
    assert recording.leads == ["ecg"]
    assert unit != "arbitrary" or recording.unit is None
    np.testing.assert_allclose(recording.signal[:, 0], X * scale, atol=1e-6)


def test_numbers_of_labels_and_covariates():
    assert read_numbers(["66,5", "70", "71.5", "", None, "n/a", "tall"]) == [66.5, 70, 71.5, None, None, None, None]
    assert read_numbers(["1.650", "0"]) == [1.65, 0]
    assert read_numbers(["1,234.5", "1,250"]) == [1234.5, 1250]
    for cells in (["1,250", "70"], ["1.250", "950", "800"]):
        with pytest.raises(EcgError, match="decimals or thousands"):
            read_numbers(cells)


class Trickle(io.BytesIO):
    def read1(self, size=-1):
        return super().read1(37)


@pytest.mark.parametrize("name", ["clean", "tabs", "spaces", "decimal commas", "crlf", "blank rows"])
def test_a_stream_gives_rows_before_it_ends(name):
    file = Trickle(f"# a comment\n{VARIANTS[name]}".rstrip().encode())
    rows = stream_rows(file)
    assert next(rows) == (2, ["time", "ecg"])
    assert file.tell() < 1000
    assert [read_number(cells[1]) for _, cells in rows] == X.tolist()
