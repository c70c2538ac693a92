import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from ecg_lm import EcgError
from ecg_lm.analysis.statements import TEXTS
from ecg_lm.analysis.twelve_leads import read_twelve_leads
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.report import write_plot, write_report
from ecg_lm.report.sheet import write_sheet
from tests.hearts import heart
from tests.report.test_report import chromium

TITLE = "a<b>&$x$ 心电\udcff"


@pytest.fixture(scope="module")
def twelve(analyzer):
    """With a step of 1 mV for the first 0.4 s of every second, in place of the trace."""
    steps = np.tile(np.arange(5000)[:, None] % 500 < 200, 12).astype(float)
    statements = [{"label": code, "text": text, "score": 0.9} for code, text in list(TEXTS.items())[:12]]
    return replace(read_twelve_leads(*heart(), analyzer.delineation), signal=steps, statements=statements)


def drawn(twelve, path):
    """The root of a saved SVG, its lines as `(role, points)`, and its words."""
    write_sheet(twelve, path, TITLE)
    root = ElementTree.parse(path).getroot()
    paths = [(line.get("data-role"), line.get("d")) for line in root.findall("{*}path")]
    lines = [(role, np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", d), float)) for role, d in paths]
    return root, lines, [text.text or "" for text in root.findall("{*}text")]


def test_the_svg_is_the_standard_page_in_millimetres(twelve, tmp_path):
    root, lines, words = drawn(twelve, tmp_path / "a.svg")
    assert [root.get("width"), root.get("height")] == [f"{size}mm" for size in root.get("viewBox").split()[2:]]
    *cells, (strip_name, strip) = [(role, points) for role, points in lines if role in STANDARD_LEADS]
    by_place = sorted(cells, key=lambda cell: (cell[1][0, 0], cell[1][:, 1].max()))
    assert ([name for name, _ in by_place], strip_name) == (list(STANDARD_LEADS), "II")
    for _, points in cells:
        assert np.ptp(points, axis=0) == pytest.approx([62.5, 10], abs=0.06)
    assert np.diff(strip[1:, 0][np.diff(strip[:, 1]) < 0]) == pytest.approx([25] * 8)
    pulses = [points for role, points in lines if role == "pulse"]
    assert [(np.ptp(p[2:4, 0]), np.ptp(p[:, 1])) for p in pulses] == [(5, 10)] * 4
    assert {"71 bpm", "Complete (third-degree) AV block", "and 5 lesser findings", "a<b>&$x$ 心电?"} <= set(words)


def test_the_png_is_to_scale(twelve, tmp_path):
    write_sheet(twelve, tmp_path / "a.png", TITLE)
    dark = imread(tmp_path / "a.png")[:, :, 0] < 0.4
    strip = dark[1600:1900, 400:]  # the rhythm strip, clear of its name
    assert dark.shape == (2100, 2794)
    assert np.ptp(np.flatnonzero(strip.any(axis=1))) == pytest.approx(100, abs=3)
    edges = np.flatnonzero(np.diff((strip.sum(axis=0) > 80).astype(int)) > 0)
    assert edges[2:] - edges[:-2] == pytest.approx(250, abs=1)


def test_the_pdf_fits_a4_and_letter_unscaled(twelve, tmp_path):
    write_sheet(twelve, tmp_path / "a.PDF")
    box = re.search(rb"/MediaBox \[ ?0 0 ([\d.]+) ([\d.]+)", (tmp_path / "a.PDF").read_bytes())
    assert np.array(box.groups(), float) / 72 * 25.4 == pytest.approx([279.4, 210])


def test_without_a_unit_there_is_no_calibration(twelve, tmp_path):
    _, lines, words = drawn(replace(twelve, signal=900 * twelve.signal, in_millivolts=False), tmp_path / "a.svg")
    assert "pulse" not in dict(lines)
    assert 5 < np.ptp(dict(lines)["V1"][:, 1]) < 20
    assert not any("mm/mV" in text for text in words)


def test_a_short_recording_shows_every_live_lead(twelve, tmp_path):
    signal = twelve.signal[:2500].copy()
    signal[:, 1] = np.nan
    _, lines, words = drawn(replace(twelve, signal=signal), tmp_path / "a.svg")
    assert [role for role, points in lines if role in STANDARD_LEADS and len(points)] == ["I", *STANDARD_LEADS[2:], "I"]
    assert words.count("no signal") == 1


def test_another_format_is_refused(analyzer, tmp_path):
    with pytest.raises(EcgError, match=r"\.pdf"):
        write_plot(analyzer(heart()[0]), tmp_path / "a.gif")


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="Poppler is not installed")
@pytest.mark.parametrize(("paper", "width"), [("A4", 210), ("letter", 215.9)])
def test_the_report_opens_with_the_sheet_and_prints_to_scale(analyzer, tmp_path, paper, width):
    write_report(analyzer(heart()[0]), page := tmp_path / "a.html")
    # The paper is the printer's choice, which a headless browser takes only from the page.
    page.write_text(f"{page.read_text()}<style>@page {{ size: {paper} }}</style>")
    chromium(page, f"--print-to-pdf={tmp_path}/a.pdf", "--no-pdf-header-footer")
    subprocess.run(["pdftoppm", "-png", "-r", "127", "-singlefile", tmp_path / "a.pdf", tmp_path / "a"], check=True)
    red, green, _ = np.moveaxis(imread(tmp_path / "a.png")[:, :, :3], 2, 0)  # five pixels a millimetre
    grid = [np.ptp(np.flatnonzero((red - green > 0.08).any(axis=axis))) / 5 for axis in (0, 1)]
    assert [red.shape[1] / 5, *grid] == pytest.approx([width, 145, 260], abs=0.6)
