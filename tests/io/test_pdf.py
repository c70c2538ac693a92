import warnings
import zlib

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, read_recording
from ecg_lm.analysis.twelve_leads import read_twelve_leads
from ecg_lm.io.formats.folders import PassedOverNotice
from ecg_lm.io.formats.pdf import extract, pages, read
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import find_recordings
from ecg_lm.report.sheet import write_sheet
from tests.hearts import heart
from tests.io.printouts import RATE, SECRET, Style, columns, leads, line, page, strips, text, write_pdf

X = leads(40)
X[700:900, 4] = 0  # flat for longer than a short path
LIMBS, CHEST = STANDARD_LEADS[:6], STANDARD_LEADS[6:]
LAYOUTS = {
    "3 by 4, three strips": [columns(4) + strips(["V1", "II", "V5"])],
    "3 by 4": [columns(4)],
    "3 by 4 of the same seconds": [columns(4, again=True) + strips(["II"])],
    "6 by 2": [columns(2)],
    "6 by 2 of the same seconds": [columns(2, again=True)],
    "12 rows": [strips(STANDARD_LEADS)],
    "six leads a page": [strips(LIMBS), strips(CHEST)],
    "six leads a page, in turn": [strips(LIMBS), strips(CHEST, 10, 20)],
    "six leads a page, each with a strip": [strips([*LIMBS, "V1"]), strips([*CHEST, "II"])],
    "six leads over three pages": [strips(LIMBS), strips(LIMBS, 10, 20), strips(LIMBS, 20, 24)],
    "two leads over rows": [strips(["I", "II"]) + strips(["I", "II"], 10, 20)],
    "a strip over rows and pages": [
        strips(["I"]) + strips(["I"], 10, 20) + strips(["I"], 20, 30),
        strips(["I"], 30, 36),
    ],
    "a page of strips after the columns": [columns(4), strips(["II", "V1"])],
}
STYLES = {
    "sampled pulses, names below": Style(pulse="sampled", label=(1, 7), ticks=True, grid=1, pdf={"turn": 90}),
    "joined pulses": Style(pulse="joined", label=(-14, 0), pdf={"turn": 180}),
    "one stroke a row": Style(one_stroke=True, pulse="right", pdf={"turn": 270}),
    "short paths": Style(piece=40, pulse="strokes", grid=None),
    "short paths that do not touch": Style(piece=50, touch=False, pulse=None),
    "drawn backwards": Style(backwards=True, piece=100),
    "shrunk into a form": Style(pdf={"shrink": 0.8, "form": True}),
    "shrunk, without a grid": Style(grid=None, pdf={"shrink": 0.94}),
    "half gain": Style(gain=5, printed="Speed: 25,0 mm/sec  0.5 cm/mV"),
    "half gain on the chest": Style(chest_gain=5, printed="25 mm/s  Limb: 10 mm/mV  Chest: 5.0 mm/mV"),
    "gain by the pulse": Style(gain=5, printed="25 mm/s"),
}


@pytest.fixture(autouse=True)
def in_this_process(request, monkeypatch):
    """Starting a process for each file would take most of the time."""
    if "process" not in request.node.name:
        monkeypatch.setattr(read, "extract_pages", lambda path: extract.extract(str(path), 100, 10**6)["pages"])


def draw(path, layout, style=None, signal=X):
    style = style or Style()
    return write_pdf(path, [page(signal, rows, style) for rows in layout], **style.pdf)


def check(recording, layout, signal=X):
    """Each trace lies at its own time, but for a constant, and the rest is NaN."""
    assert (recording.sampling_rate, recording.unit) == (RATE, "mV")
    traces = [trace for rows in layout for row in rows for trace in row]
    assert recording.leads == [name for name in STANDARD_LEADS if name in {lead for lead, *_ in traces}]
    assert len(recording.signal) == max(last for *_, last in traces) * RATE
    drawn = np.zeros(recording.signal.shape, bool)
    for lead, first, last in traces:
        rows, column = slice(round(first * RATE), round(last * RATE)), recording.leads.index(lead)
        expected = signal[rows, STANDARD_LEADS.index(lead)]
        assert np.nanstd(recording.signal[rows, column] - expected) < 0.005, lead
        drawn[rows, column] = np.isfinite(expected)
    assert (np.isfinite(recording.signal) != drawn).sum() <= 2 * len(traces)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    check(read_recording(draw(tmp_path / "a.pdf", LAYOUTS[name])), LAYOUTS[name])


@pytest.mark.parametrize("name", STYLES)
def test_styles(tmp_path, name):
    layout = [columns(4) + strips(["II"])]
    check(read_recording(draw(tmp_path / "a.pdf", layout, STYLES[name])), layout)


@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    st.sampled_from(list(LAYOUTS.values())),
    st.builds(
        Style,
        gain=st.sampled_from([5, 10]),
        pulse=st.sampled_from(["left", "right", "joined", "sampled"]),
        label=st.sampled_from([(1, -4), (-12, 1), (3, 5)]),
        piece=st.integers(60, 3000),
        pdf=st.fixed_dictionaries({"turn": st.sampled_from([0, 90, 180, 270]), "shrink": st.floats(0.7, 1)}),
    ),
)
def test_any_layout_in_any_style(tmp_path_factory, layout, style):
    check(read_recording(draw(tmp_path_factory.mktemp("pdf") / "a.pdf", layout, style)), layout)


def test_fast_paper_and_a_path_for_each_sample(tmp_path):
    layout = [strips(["I", "II"], 0, 5)]
    check(read_recording(draw(tmp_path / "a.pdf", layout, Style(speed=50, piece=1))), layout)


def test_short_paths_of_leads_that_cross(tmp_path):
    layout, tall = [strips(STANDARD_LEADS)], 2.5 * X
    check(read_recording(draw(tmp_path / "a.pdf", layout, Style(piece=45, touch=False), tall)), layout, tall)


def test_gaps_and_a_lead_that_is_not_drawn(tmp_path):
    signal = X.copy()
    signal[:, 4], signal[900:1300, 1] = np.nan, np.nan
    layout = [columns(4) + strips(["II"])]
    recording = read_recording(draw(tmp_path / "a.pdf", layout, signal=signal))
    assert np.isnan(recording.signal[:, 4]).all()
    np.testing.assert_allclose(recording.signal[:2500, 1], signal[:2500, 1], atol=0.002)
    np.testing.assert_allclose(recording.signal[1250:1875, 7], signal[1250:1875, 7], atol=0.002)


def test_a_strip_without_labels(tmp_path):
    layout = LAYOUTS["a strip over rows and pages"]
    style = Style(label=None, printed="25 mm/s, 10 mm/mV, Lead I, 250Hz")
    check(read_recording(draw(tmp_path / "a.pdf", layout, style)), layout)
    with pytest.raises(EcgError, match="different leads, but no text names them"):
        read_recording(draw(tmp_path / "a.pdf", LAYOUTS["six leads a page"], Style(label=None)))


def test_a_whole_strip_that_is_clipped_to_each_row(tmp_path):
    content = page(X, [], Style())
    for row in range(3):
        x = 25 + 25 * (np.arange(30 * RATE) / RATE - 10 * row)
        content += f"q 25 0 249.95 210 re W n {line(x, 60 + 40 * row - 10 * X[: len(x), 1])} Q "
    signal = read_recording(write_pdf(tmp_path / "a.pdf", [content])).signal[:, 0]
    assert np.std(signal - X[: 30 * RATE, 1]) < 0.015


def test_median_beats_are_no_rhythm(tmp_path):
    start = (X[:, 1].argmax() - 100) / RATE
    medians = [[(lead, start, start + 0.8) for lead, *_ in row] for row in columns(4)]
    check(read_recording(draw(tmp_path / "a.pdf", [medians + strips(["II"])])), [strips(["II"])])
    with pytest.raises(EcgError, match="only median beats"):
        read_recording(draw(tmp_path / "a.pdf", [medians]))


def test_a_second_sheet_is_not_joined_to_the_first(tmp_path):
    contents = [page(signal, columns(4) + strips(["II"]), Style()) for signal in (X, leads(10, seed=1))]
    with pytest.warns(EcgWarning, match="do not follow on"):
        check(read_recording(write_pdf(tmp_path / "a.pdf", contents)), [columns(4) + strips(["II"])])


@pytest.mark.parametrize(
    ("style", "cause"),
    [
        (Style(printed=""), "prints no speed"),
        (Style(printed="25 mm/s", pulse=None), "prints no gain"),
        (Style(grid=None, pulse=None), "neither a grid nor"),
        (Style(pulse_gain=5), "disagree"),
        (Style(pulse_gain=5, grid=None), "disagree"),
        (Style(printed="25 mm/s 20 mm/mV", grid=1), "disagree"),
        (Style(printed="25 mm/s 10 mm/mV  50 mm/s"), "several speeds"),
    ],
)
def test_a_scale_is_never_guessed(tmp_path, style, cause):
    with pytest.raises(EcgError, match=cause) as raised:
        read_recording(draw(tmp_path / "a.pdf", [strips(["II"])], style))
    assert SECRET not in str(raised.value)


def test_pages_without_traces(tmp_path):
    with pytest.raises(EcgError, match="without an ECG trace"):
        read_recording(write_pdf(tmp_path / "a.pdf", [page(X, [], Style()), ""]))
    scan = "q 290 0 0 200 0 0 cm BI /W 2 /H 1 /BPC 8 /CS /G /F /AHx ID 00ff> EI Q"
    with pytest.raises(EcgError, match="scan or photograph"):
        read_recording(write_pdf(tmp_path / "a.pdf", [scan]))


@settings(max_examples=10, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.sampled_from(["", "0", "-9999", "1e9", "m", "c", "S", "re"])), max_size=40
    )
)
@example([])
def test_a_damaged_page_is_read_or_refused_for_a_reason(tmp_path_factory, changes):
    words = page(X, [columns(4, 8)[0], *strips(["II"], 0, 8)], Style()).split()
    for at, word in changes:
        words[at % len(words)] = word
    path = write_pdf(tmp_path_factory.mktemp("pdf") / "a.pdf", [" ".join(words)])
    try:
        with warnings.catch_warnings(action="ignore", category=EcgWarning):
            found = set(read.read_pdf(path, read.Request()).leads)
    except EcgError:
        found = None
    assert found is None or found <= {*STANDARD_LEADS, "ECG"}
    assert changes or found == {"I", "II", "aVR", "V1", "V4"}


def test_a_trace_in_nested_forms_is_read_or_refused(tmp_path):
    layout = [strips(["II"])]
    check(read_recording(draw(tmp_path / "a.pdf", layout, Style(pdf={"form": 30}))), layout)
    for depth in (31, 100):
        path = draw(tmp_path / "a.pdf", layout, Style(pdf={"form": depth}))
        assert extract.extract(str(path), 100, 10**6) == {"problem": "forms"}


def test_the_process_names_forms_that_are_too_deep(tmp_path):
    draw(tmp_path / "deep.pdf", [strips(["II"])], Style(pdf={"form": 31}))
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", X[:, 0])
    with pytest.raises(EcgError, match=r"deep\.pdf.*limit of 30 forms"):
        read_recording(find_recordings(tmp_path)[-1])


def test_the_limits_of_the_process(tmp_path, monkeypatch):
    check(read_recording(draw(path := tmp_path / "a.pdf", [strips(["II"])])), [strips(["II"])])
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(EcgError, match="damaged"):
        read_recording(path)
    with pytest.raises(EcgError, match="100 pages"):
        read_recording(write_pdf(path, [""] * 101))
    lock = f"/Encrypt<</Filter/Standard/V 1/R 2/P -4/O<{'ab' * 32}>/U<{'cd' * 32}>>>/ID[<00><00>]"
    with pytest.raises(EcgError, match="password"):
        read_recording(write_pdf(path, [""], trailer=lock))
    monkeypatch.setattr(pages, "MAX_POINTS", 1000)
    with pytest.raises(EcgError, match="limit of 1,000,000 points"):
        read_recording(draw(path, [strips(["II"])]))
    monkeypatch.setattr(pages, "_MOST_MEMORY", 150 << 20)
    with pytest.raises(EcgError, match="limit of"):
        read_recording(write_pdf(path, [zlib.compress(b"0 0 m 1 1 l S " * 2_000_000, 1)]))


def test_a_folder_passes_over_a_paper(tmp_path):
    draw(tmp_path / "ecg.pdf", [strips(["II"])])
    write_pdf(tmp_path / "paper.pdf", [text(10, 10, "Methods")])
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", X[:, 0])
    with pytest.warns(PassedOverNotice, match=r"1 file was passed over.*1 \.pdf"):
        assert [path.name for path in find_recordings(tmp_path)] == ["a.npy", "b.npy", "ecg.pdf"]


def test_our_own_sheet_comes_back(tmp_path, analyzer):
    twelve = read_twelve_leads(*heart(), analyzer.delineation)
    write_sheet(twelve, tmp_path / "a.pdf")
    recording = read_recording(tmp_path / "a.pdf")
    assert (recording.leads, recording.sampling_rate) == (list(STANDARD_LEADS), 500)
    assert np.isfinite(recording.signal).sum(axis=0) == pytest.approx([1250, 5000] + [1250] * 10, abs=2)
    assert np.sqrt(np.nanmean((recording.signal - twelve.signal) ** 2, axis=0)).max() < 0.02
