import dataclasses
import datetime
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import wfdb
from matplotlib.image import imread

from ecg_lm import EcgWarning, Recording, report
from ecg_lm.report.drawings import excerpt
from ecg_lm.report.text import summary_text
from tests.helpers import synthetic

ODD_NAME = '=1+1<img src="x">&'


@pytest.fixture(scope="module")
def analysis(analyzer, toy):
    x = np.concatenate([toy[:36000], np.full(3600, np.nan), synthetic(90, 110, 360, irregular=True)[0]])
    return analyzer(Recording(x, 360, [ODD_NAME]))


@pytest.fixture(scope="module")
def eventful(analyzer):
    """A minute of sinus rhythm, with episodes written in."""
    plain = analyzer(Recording(synthetic(60)[0], 250, ["II"], start_time=datetime.time(23, 59, 30)))
    spans = [("af", 5, 30), ("vt", 10, 13), ("vt", 20, 26), ("vf", 40, 50), (ODD_NAME, 55, 60)]
    found = [{"label": kind, "start": 250 * a, "end": 250 * b, "score": 0.9} for kind, a, b in spans]
    return dataclasses.replace(plain, detected=plain.events.with_episodes([span[0] for span in spans], found))


def chromium(page, *options):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("Chromium is not installed")
    quiet = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
    command = [
        program,
        *quiet.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={page.parent}/profile",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0)  # it refuses to start as root otherwise
    return subprocess.run(
        [*command, *options, page.as_uri()], capture_output=True, text=True, check=True, timeout=120
    ).stdout


def test_the_page_stands_alone_and_keeps_text_as_text(analysis, tmp_path):
    report.write_report(analysis, page := tmp_path / "a.html", title=ODD_NAME, notes=[ODD_NAME])
    text = page.read_text()
    assert not re.search(r'<img|<script|<link|url\(|href="[^#]|\bnan\b', text)
    assert all(part in text for part in ("AF episodes", "Ventricular", "Commonest beats", "&lt;img", "QRS", "Poincaré"))


def test_chromium_draws_it(analysis, tmp_path):
    report.write_report(analysis, page := tmp_path / "a.html", title=ODD_NAME)
    dom = chromium(page, "--dump-dom")
    assert dom.count('<figure id="strip-') >= 5
    assert "<img" not in dom
    chromium(page, f"--screenshot={tmp_path}/a.png", "--window-size=1100,3200")
    red, green, _ = np.moveaxis(imread(tmp_path / "a.png")[1600:, :, :3], 2, 0)
    assert (red - green > 0.08).mean() > 0.02  # the paper's grid
    assert (red < 0.3).mean() > 0.002  # the trace


def test_the_csv(analysis, tmp_path):
    report.write_beats(analysis, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert (table["sample"].tolist(), table["label"].tolist()) == (
        analysis.tokens.peaks.tolist(),
        analysis.labels.tolist(),
    )
    assert set(table["lead"]) == {f"'{ODD_NAME}"}
    assert np.isnan(table["rr_ms"][table["time_s"] > 100].iloc[0])  # across the gap
    assert table["rr_ms"][table["time_s"] > 110].max() < 3000
    assert table["qrs_ms"].notna().mean() > 0.9
    assert table["in_af"].iloc[-60:].all()
    assert not table["in_af"].iloc[:100].any()


def test_annotations_read_back(analysis, tmp_path):
    report.write_annotations(analysis, tmp_path / "my file.v2.ecglm")
    back = wfdb.rdann(str(tmp_path / "my file.v2"), "ecglm")
    beats = [pair for pair in zip(back.sample, back.symbol, strict=True) if pair[1] not in "+~"]
    assert beats == list(zip(analysis.tokens.peaks, analysis.labels, strict=True))
    assert (back.fs, "(AFIB" in back.aux_note, "(NOISE" in back.aux_note) == (360, True, True)
    noise = np.array(back.symbol) == "~"
    assert back.sample[noise].tolist() == analysis.events.unread.ravel().tolist() != []
    assert back.subtype[noise].tolist() == [-1, 0] * len(analysis.events.unread)


def test_the_gravest_finding_leads_and_the_released_keys_agree(eventful):
    summary = eventful.summary()
    assert (next(iter(summary)), summary["findings"][0]["label"]) == ("findings", "vf")
    assert summary["af_episodes"] == [{"start_s": 5, "end_s": 30}]
    assert summary["af_burden"] == summary["holter"]["burden"]["af"]["share"] == pytest.approx(25 / 60, abs=1e-4)
    lines = summary_text(summary).splitlines()
    assert "ventricular fibrillation or flutter: 10 s at 00:00:10" in lines[0]
    assert "2 episodes, 9 s in all, longest 6 s at 23:59:50" in lines[1]
    assert not any("normal" in line for line in lines)


def test_the_page_shows_each_grave_onset(eventful, tmp_path):
    report.write_report(eventful, page := tmp_path / "a.html")
    text = page.read_text()
    assert re.findall(r'<div id="onset-(\w+)', text) == ["vf", "vt"]
    assert "Ventricular fibrillation" in text.partition('id="strip-1"')[2].partition("<svg")[0]
    assert "<img" not in text


def test_exports_give_the_gravest_rhythm_at_each_moment(eventful, tmp_path):
    report.write_annotations(eventful, tmp_path / "a.ecglm")
    back = wfdb.rdann(str(tmp_path / "a"), "ecglm")
    notes = [(at // 250, note) for at, note in zip(back.sample, back.aux_note, strict=True) if note]
    times, names = zip(*notes, strict=True)
    assert times == (0, 5, 10, 13, 20, 26, 30, 40, 50, 55)
    assert " ".join(names[:-1]) == "(N (AFIB (VT (AFIB (VT (AFIB (N (VF (N"
    assert [(at // 250, mark) for at, mark in zip(back.sample, back.symbol, strict=True) if mark in "[]"] == [
        (40, "["),
        (50, "]"),
    ]
    report.write_beats(eventful, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv").set_index("time_s")
    assert [set(table["rhythm"].loc[at : at + 2]) for at in (0, 6, 21, 56)] == [
        {"none"},
        {"af"},
        {"vt"},
        {f"'{ODD_NAME}"},
    ]
    assert table["in_af"].loc[21:23].all()


def test_every_output_of_a_flat_line(analyzer, tmp_path):
    with pytest.warns(EcgWarning):
        flat = analyzer(np.zeros(5000), 250)
    for write, name in (
        (report.write_report, "html"),
        (report.write_beats, "csv"),
        (report.write_annotations, "ecglm"),
        (report.write_plot, "png"),
    ):
        write(flat, tmp_path / f"a.{name}")
    assert "Unreadable" in (tmp_path / "a.html").read_text()
    assert len(pd.read_csv(tmp_path / "a.csv")) == len(wfdb.rdann(str(tmp_path / "a"), "ecglm").sample) == 0


def test_a_drawn_strip_names_its_episodes(analyzer, toy):
    analysis = analyzer(toy, 360)
    start, end = analysis.events.spans("trigeminy")[0]
    assert excerpt(analysis, start + 360, start + 720).episodes["trigeminy"].tolist() == [[0, 1]]
    assert "trigeminy" not in excerpt(analysis, end, end + 36).episodes
