import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, read_recording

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


PIECES = st.sampled_from([*'0123456789,,;\t\n\n.-e:" #', "time", "ecg", "nan", "inf", "µV", "Hz", "1e999", "\0"])


@settings(max_examples=300)
@given(
    st.binary()
    | st.lists(PIECES).map("".join)
    | st.builds(lambda at, s: CLEAN[:at] + s + CLEAN[at:400], st.integers(0, 400), PIECES),
    st.sampled_from([None, 250]),
)
def test_any_input_gives_a_recording_or_our_error(tmp_path_factory, content, rate):
    with suppress(EcgError), warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)
        recording = read(tmp_path_factory.getbasetemp(), content, sampling_rate=rate)
        assert recording.signal.shape[1] == len(recording.leads)
        assert len(recording.signal)
