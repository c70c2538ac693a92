import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgWarning, Recording, read_recording
from ecg_lm.applications import Analyzer
from ecg_lm.data.holter import annotation_columns
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.report import write_report
from tests.hearts import heart
from tests.helpers import errors, synthetic, write_wfdb

X, PEAKS = synthetic(20)


def test_it_takes_what_the_pipelines_take(analyzer):
    both = np.stack([-0.5 * X, X], axis=1)
    frame = pd.DataFrame({"time": np.arange(len(X)) / 250, "V1": both[:, 0], "II": both[:, 1]})
    names = {"sampling_rate": 250, "leads": ["V1", "II"]}
    analyses = [
        analyzer(frame),
        analyzer(both.T, **names),
        *analyzer(np.stack([both.T, both.T]), **names),
        *analyzer([Recording(both, 250, ["V1", "II"]), {"array": both, **names}]),
        next(analyzer((both for _ in range(10**9)), **names)),
    ]
    assert [analysis.lead.leads for analysis in analyses] == [["II"]] * 7
    assert [errors(PEAKS, analysis.tokens.peaks, 250) for analysis in analyses] == [0] * 7


def test_a_few_seconds_give_what_can_be_said(analyzer):
    summary = analyzer(X[:1000], 250).summary()
    assert (summary["beats"], round(summary["heart_rate_bpm"], -1), summary["episodes"]) == (5, 70, [])
    assert summary["holter"]["heart_rate"]["lowest"] is None
    assert set(summary["hrv"].values()) == {4, None}


def test_every_lead_counts_and_the_summary_says_which(analyzer):
    early, late = np.where(np.arange(len(X)) < 3000, [X, X * np.nan], [X * np.nan, X])
    recording = Recording(np.stack([np.zeros(len(X)), early, late], axis=1), 250, ["II", "V1", "V5"])
    with pytest.warns(EcgWarning, match="Lead II is flat"):
        analysis = analyzer(recording)
    summary = analysis.summary()
    assert (summary["leads"], summary["lead"], summary["unreadable_s"]) == (["V1", "V5"], "V1", 0)
    assert errors(PEAKS, analysis.tokens.peaks, 250) == 0
    assert analysis.clearest_leads(4000, 5000)[0].leads == ["V5"]
    alone = analyzer(recording, lead="V5").summary()
    assert (alone["leads"], alone["rhythm"]["label"]) == (["V5"], "noisy")


def test_a_mouse(cli, tmp_path):
    np.save(tmp_path / "mouse.npy", X)
    options = ("analyze", tmp_path / "mouse.npy", "--json", "--sampling-rate")
    summary = json.loads(cli(*options, 2000, "--max-bpm", 900, "--report", tmp_path / "a.html").out)
    assert (summary["beats"], summary["heart_rate_bpm"]) == (len(PEAKS), pytest.approx(560, rel=0.02))
    assert "cannot carry" in cli(*options, 100, "--max-bpm", 900, status=1).err


def test_twelve_leads_are_measured_and_open_the_report(cli, analyzer, tmp_path):
    recording, _ = heart(axis=60)
    path = write_wfdb(tmp_path / "a", recording.signal, 500, recording.leads)
    summary = json.loads(
        cli("analyze", path, "--json", "--report", tmp_path / "a.html", "--plot", tmp_path / "a.svg").out
    )
    assert summary["measurements"]["qrs_axis_deg"] == pytest.approx(60, abs=10)
    alone = json.loads(cli("analyze", path, "--json", "--lead", "V5").out)
    assert summary["intervals"].items() <= summary["measurements"].items()
    assert (summary["intervals_from"], alone["intervals_from"]) == ("all leads", "V5")
    assert {entry["label"] for entry in summary["diagnosis"]} == {"NORM", "MI", "STTC", "CD", "HYP"}
    assert '<body><section class="sheet">' in (tmp_path / "a.html").read_text()
    assert "aVF" in (tmp_path / "a.svg").read_text()
    one = analyzer(X, 250).summary()
    assert (one["measurements"], one["statements"]) == (None, None)


def test_the_command_withholds_until_it_is_told_the_unit(cli, analyzer, tmp_path):
    recording, _ = heart()
    np.save(tmp_path / "a.npy", 1000 * recording.signal)
    command = ("analyze", tmp_path / "a.npy", "--sampling-rate", 500, "--json")
    doubtful = json.loads(cli(*command).out)
    assert doubtful["diagnosis"] is doubtful["measurements"]["leads"]["V5"]["r_mv"] is None
    assert ["--unit" in doubtful["warnings"][0], "withheld" in doubtful["warnings"][1]] == [True, True]
    printed = cli(*command, "--unit", "uV")
    assert printed.err.startswith("note: Used beats-v2, episodes, waves, statements on leads I, II, III,")
    assert json.loads(printed.out)["measurements"] == analyzer(recording).summary()["measurements"]


def test_a_long_file_stays_on_disk_and_gives_the_same(analyzer, tmp_path, monkeypatch):
    path = write_wfdb(tmp_path / "a", np.stack([X, -X], axis=1), 250, ["II", "V1"])
    monkeypatch.setattr("ecg_lm.io.read._MOST_LOADED", 0)
    analysis = analyzer(path)
    assert not isinstance(analysis.lead.signal, np.ndarray)
    assert analysis.summary() == analyzer(read_recording(path)).summary()
    write_report(analysis, tmp_path / "a.html")


def test_a_folder_in_two_processes_gives_the_same(cli, labelled_folder, monkeypatch):
    printed = []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results = json.loads(cli("analyze", labelled_folder, "--json").out)
        printed.append([(each["file"], each["beat_counts"], each["holter"]["heart_rate"]) for each in results])
    assert printed[0] == printed[1]
    assert len(printed[0]) == 24


@pytest.mark.parametrize(("record", "bpm"), [("117", 140), ("103", 140), ("100", 240), ("103", 240)])
def test_fast_hearts_are_counted(cli, data_dir, tmp_path, record, bpm):
    peaks = annotation_columns(data_dir / "mitdb" / record)["peaks"]
    peaks = peaks[peaks < 120 * 360]
    np.save(tmp_path / "a.npy", read_recording(data_dir / "mitdb" / record, stop=120 * 360).signal[:, 0])
    rate = 360 * bpm / (len(peaks) / 2)
    summary = json.loads(cli("analyze", tmp_path / "a.npy", "--sampling-rate", rate, "--json").out)
    assert summary["beats"] == pytest.approx(len(peaks), abs=1)


@pytest.mark.parametrize(
    ("record", "lead"),
    [
        ("ptbxl/records100/*/00346_lr", "V6"),
        ("ptbxl/records100/*/00385_lr", "aVR"),
        ("ptbxl/records100/*/00618_lr", "I"),
        ("ptbxl/records100/*/01800_lr", "I"),
        ("chapman/JS00025", "V5"),
        ("chapman/JS00825", "I"),
        ("chapman/JS00120", "aVL"),
        pytest.param("chapman/JS00352", "aVF", marks=pytest.mark.xfail(reason="the detector finds 8 of its 10 beats")),
    ],
)
@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")
def test_wide_and_faint_leads_are_counted(analyzer, data_dir, record, lead):
    path = next(data_dir.glob(f"{record}.hea"))
    assert len(analyzer(path, lead=lead).labels) == pytest.approx(len(analyzer(path).labels), abs=1)
    assert len(analyzer(path).labels) >= 7


def test_the_beats_of_a_long_vt_are_counted(analyzer, data_dir):
    notes = annotation_columns(data_dir / "vfdb" / "611")
    edges = np.append(notes["rhythm_starts"], 525_000)
    longest = np.argmax(np.diff(edges) * (np.array(notes["rhythms"]) == "VT"))
    analysis = analyzer(read_recording(data_dir / "vfdb" / "611", start=edges[longest], stop=edges[longest] + 30_000))
    usual = np.nanmedian(analysis.rr)
    assert usual < 0.6
    assert np.sum(analysis.rr, where=np.abs(analysis.rr / usual - 1) < 0.25) > 0.95 * 120


def test_parts_of_a_long_recording_join_without_a_seam(analyzer, monkeypatch):
    af = synthetic(150, 110, irregular=True)[0]
    x = np.concatenate([synthetic(100)[0], af, np.full(25_000, np.nan), synthetic(150, seed=1)[0]])
    whole = analyzer(x, 250)
    monkeypatch.setattr("ecg_lm.analysis.detection._PART_SECONDS", 160)
    monkeypatch.setattr("ecg_lm.analysis.detection._MARGIN_SECONDS", 160)
    joined = analyzer(x, 250)
    assert len(joined.tokens.ids) == 3 * len(joined.labels)
    np.testing.assert_array_equal(joined.tokens.peaks, whole.tokens.peaks)
    np.testing.assert_array_equal(joined.wave_ids, whole.wave_ids)
    np.testing.assert_allclose(joined.clarity, whole.clarity, atol=0.01)
    np.testing.assert_allclose(joined.events.unread, whole.events.unread, atol=250)
    np.testing.assert_allclose(joined.episodes, whole.episodes, atol=500)
    assert len(joined.episodes) == len(joined.events.unread) == 1


def test_a_quiet_line_is_a_pause_and_an_artefact_is_not(analyzer, toy):
    still = np.random.default_rng(0).normal(0, 0.008, 650)
    pauses = analyzer(np.concatenate([X[: PEAKS[10] + 130], still, X[PEAKS[11] - 80 :]]), 250).summary()["holter"][
        "pauses"
    ]
    assert (pauses["count"], pauses["longest"]["duration_s"]) == (1, pytest.approx(3.44, abs=0.02))
    assert np.nanmax(analyzer(toy[80 * 360 : 110 * 360], 360).rr) < 3  # the amplifier saturates at 96 s


def test_a_gap_or_a_lead_that_falls_off_is_never_asystole(analyzer):
    for hole in (np.full(3000, np.nan), np.zeros(3000), np.full(3000, 5.0)):
        summary = analyzer(np.concatenate([X, hole, X]), 250).summary()
        assert [episode["label"] for episode in summary["episodes"]] == ["noise"]
        assert (summary["rhythm"]["label"], summary["holter"]["pauses"]["count"]) == ("noisy", 0)


@pytest.mark.parametrize(("record", "kinds"), [("426", {"vf"}), ("423", {"vt", "vf"})])
def test_a_malignant_record_leads_with_its_grave_rhythm(cli, data_dir, record, kinds):
    summary = json.loads(cli("analyze", data_dir / "vfdb" / record, "--json").out)
    assert summary["findings"][0]["grave"]
    assert summary["rhythm"]["label"] != "normal"
    assert sum(summary["holter"]["burden"][kind]["duration_s"] for kind in kinds) > 300


def test_a_rhythm_classifier_finds_the_af():
    x = np.concatenate([synthetic(90)[0], synthetic(90, 110, irregular=True)[0]])
    summary = Analyzer(rhythm="rhythm")(x, 250).summary()
    assert summary["af_episodes"] == [pytest.approx({"start_s": 90, "end_s": 180}, abs=20)]
    assert "vf" in summary["holter"]["burden"]


def test_saved_folders_of_format_1_still_serve(tmp_path):
    tokenizer = load_tokenizer(Path(__file__).parents[1] / "saved/v1/tokenizers/wave")
    for name, labels, per_token in (("beats", "NSVFQ", True), ("rhythm", ["normal", "af"], False)):
        build_model("bilstm_attention", tokenizer, list(labels), per_token=per_token).save_pretrained(tmp_path / name)
        tokenizer.save_pretrained(tmp_path / name)
    analysis = Analyzer(tmp_path / "beats", tmp_path / "rhythm")(np.stack([-0.5 * X, X], axis=1), 250)
    assert errors(PEAKS, analysis.tokens.peaks, 250) == 0
    assert {"normal", "af"} <= set(analysis.summary()["rhythm"]["scores"])
    write_report(analysis, tmp_path / "a.html")
    assert "attention</text>" in (tmp_path / "a.html").read_text()


def test_an_svt_that_slows_by_a_tenth_is_kept(analyzer, data_dir):
    notes = annotation_columns(data_dir / "mitdb" / "209")
    longest = np.argmax(np.diff(notes["rhythm_starts"]) * (np.array(notes["rhythms"][:-1]) == "SVTA"))
    start, stop = notes["rhythm_starts"][longest : longest + 2]
    x = read_recording(data_dir / "mitdb" / "209", start=start, stop=stop).signal[:, 0]
    slowing = np.interp(np.linspace(1, 0.9, len(x)).cumsum(), np.arange(len(x)), x)
    assert np.diff(analyzer(slowing, 360).events.spans("svt")).sum() > 0.8 * len(x)


def test_a_saturated_amplifier_is_no_pause(analyzer, toy):
    assert np.nanmax(analyzer(Recording(toy[: 110 * 360], 360, ["II"])).rr) < 3
