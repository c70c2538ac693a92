import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgWarning
from ecg_lm.analysis.cohort import COLUMNS, TEXT_COLUMNS, MeasuringJob
from ecg_lm.applications import measure
from ecg_lm.report import write_cohort
from tests.hearts import heart
from tests.helpers import synthetic, write_wfdb

NUMBERS = [name for name in COLUMNS if name not in TEXT_COLUMNS]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Twelve leads, the same with swapped arms, a minute of one lead, and a damaged file."""
    folder, recording = tmp_path_factory.mktemp("cohort"), heart()[0]
    swapped = recording.signal[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]
    write_wfdb(folder / "a", recording.signal, 500, recording.leads)
    write_wfdb(folder / "b", swapped, 500, recording.leads)
    write_wfdb(folder / "c", synthetic(60)[0], 250)
    (folder / "d<img>.hea").write_text("no header")
    return folder


@pytest.fixture(scope="module")
def table(cohort, analyzer):
    return measure(cohort, analyzer=analyzer)


def test_a_row_says_what_analyze_says(table, cohort, analyzer):
    row, summary = table.iloc[0], analyzer(cohort / "a.hea").summary()
    assert list(table) == ["file", *COLUMNS, "warning", "error"]
    assert dict(row[list(summary["intervals"])]) == summary["intervals"]
    assert list(row[["heart_rate_bpm", "pr_ms", "qrs_ms", "qt_ms", "qrs_axis_deg"]]) == pytest.approx(
        [71, 160, 90, 390, 45], abs=15
    )
    assert row["V5_r_mv"] == pytest.approx(1.5, abs=0.04)
    stated = {code: row[f"{code}_score"] for code in row["statements"].split(";")}
    assert stated == {each["label"]: each["score"] for each in summary["statements"]}
    assert row[["warning", "error", "sdnn_ms", "af_burden_percent"]].isna().all()


def test_each_row_has_what_its_recording_allows(table):
    _, swapped, minute, damaged = (row for _, row in table.iterrows())
    assert "swapped" in swapped["warning"]
    assert swapped[["qrs_axis_deg", "I_r_mv", "IMI_score", "NORM_score", "superclass_MI_score"]].isna().all()
    assert swapped[["qt_ms", "V5_r_mv", "AFIB_score"]].notna().all()
    assert (minute["af_burden_percent"], minute["sdnn_ms"] > 0, pd.isna(minute["statements"])) == (0, True, True)
    assert damaged[list(COLUMNS)].isna().all()
    assert table["error"].notna().tolist() == [False, False, False, True]


def test_recordings_in_memory_and_their_units(analyzer):
    recording = heart()[0]
    scaled = replace(recording, signal=1000 * recording.signal)
    times = {"peaks": np.arange(1, 60) * 800, "sampling_rate": 1000}
    rows = measure(iter([recording, scaled, times, np.zeros(5000)]), analyzer=analyzer)
    assert "unit is in doubt" in rows["warning"][1]
    assert rows.loc[1, ["V5_r_mv", "IMI_score", "NORM_score"]].isna().all()
    assert (rows["heart_rate_bpm"][2], "sampling rate" in rows["error"][3]) == (75, True)
    told = measure(scaled, unit="uV", analyzer=analyzer)
    np.testing.assert_allclose(told[NUMBERS], rows[NUMBERS][:1], atol=2e-3)
    with pytest.warns(EcgWarning, match="No recording could be used"):
        measure(np.zeros(5000), analyzer=analyzer)


def test_a_flat_line_has_no_counts_and_a_stack_names_its_records(analyzer, tmp_path):
    np.save(tmp_path / "a.npy", np.stack([heart()[0].signal, np.zeros((5000, 12))]))
    rows = measure(tmp_path / "a.npy", 500, analyzer=analyzer)
    assert (rows["record"].tolist(), rows["rhythm"][1], rows["judged_percent"].tolist()) == (
        ["0", "1"],
        "unreadable",
        [100, 0],
    )
    assert rows.loc[1, ["heart_rate_bpm", "qt_ms", "pauses", "ventricular_beats", "NORM_score"]].isna().all()


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", None])
def test_the_command_writes_the_same_table_and_its_page(cli, cohort, table, tmp_path, name):
    output = ("--output", tmp_path / name) if name else ()
    printed = cli("measure", cohort, *output, "--report", tmp_path / "a.html", status=1)
    read = pd.read_parquet if name == "t.parquet" else pd.read_csv
    written = read(tmp_path / name if name else io.StringIO(printed.out))
    assert list(written) == list(table)
    np.testing.assert_allclose(written[NUMBERS].astype(float), table[NUMBERS], atol=1e-3)
    page = (tmp_path / "a.html").read_text()
    assert all(part in page for part in ("QTc Fridericia", "Sinus rhythm", "look swapped", "d&lt;img&gt;.hea"))
    assert not re.search(r"<img|<script|\bnan\b", page)


def test_an_interrupted_job_goes_on_and_replaces_only_its_own(cli, cohort, tmp_path, monkeypatch):
    run, calls = MeasuringJob.run, []

    def interrupted(job, batch):
        calls.extend(batch)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return run(job, batch)

    monkeypatch.setattr(MeasuringJob, "run", interrupted)
    command = ("measure", cohort / "a.hea", cohort / "b.hea", "--output", tmp_path / "t.csv")
    cli(*command, status=130)
    cli(*command)
    assert (len(calls), len(pd.read_csv(tmp_path / "t.csv"))) == (3, 2)
    cli(*command)
    (tmp_path / "t.csv").write_text("file,label,warning,error\n")
    assert "--overwrite" in cli(*command, status=1).err


def test_the_page_of_a_table_in_which_nothing_was_measured(table, tmp_path):
    write_cohort(table[3:], tmp_path / "a.html")
    assert "1 recording:" in (tmp_path / "a.html").read_text()


def test_the_docs_list_every_column():
    names = re.findall(r"`([^`\n]+)`", (Path(__file__).parents[2] / "docs/measure.md").read_text(encoding="utf-8"))
    listed = "|".join(re.sub("LEAD|KIND|CODE|CLASS", ".+", re.escape(name)) for name in names if not name.isupper())
    assert [name for name in COLUMNS if not re.fullmatch(listed, name)] == []
