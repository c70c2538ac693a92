"""Continuing a recording, and the commands that write a signal."""

import numpy as np
import pytest
import torch

from ecg_lm import EcgError, read_recording
from ecg_lm.applications import continue_recording, summarize
from tests.helpers import ROOT, synthetic, write_wfdb

X = synthetic(10)[0]


@pytest.mark.parametrize("bpm", [50, 110])
def test_a_continuation_keeps_the_heart_rate(bpm):
    made = continue_recording(synthetic(30, bpm)[0], 250, beats=10)
    assert len(made["array"]) / made["sampling_rate"] == pytest.approx(600 / bpm, rel=0.2)


def test_an_early_beat_is_the_most_surprising(analyzer):
    x, peaks = synthetic(60, 60)
    analysis = analyzer({"array": np.delete(x, slice(peaks[40] - 140, peaks[40] - 60)), "sampling_rate": 250})
    assert analysis.surprise[10:].argmax() + 10 == 40


def test_the_seed_alone_decides_and_no_generator_of_the_callers_is_touched(monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: pytest.fail("The CUDA generators were reset."))
    before = torch.get_rng_state()
    first, again, other = (continue_recording(X, 250, beats=2, seed=seed)["text"] for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), before)


def test_a_stored_llama_goes_on_past_its_window():
    made = continue_recording(X, 250, beats=13, model=ROOT / "tests" / "saved" / "v2-stored" / "llama")
    assert sum(word.startswith("RR") for word in made["text"].split()) == 13


def test_microvolts_are_continued_only_once_they_are_named():
    with pytest.raises(EcgError, match="unit="):
        continue_recording(X * 1000, 250)
    assert 0.5 < np.ptp(continue_recording(X * 1000, 250, beats=2, unit="uV")["array"]) < 3


@pytest.mark.parametrize(
    ("command", "model"), [(["generate", "--beats", 2], "lm-causal-v2"), (["translate"], "translator")]
)
def test_a_command_replaces_only_its_own_output(cli, tmp_path, command, model):
    source, mine, ours = write_wfdb(tmp_path / "a", X, 250), tmp_path / "mine.csv", tmp_path / "ours.csv"
    mine.write_text(recorded := "time (s),ecg\n0,1\n")
    assert "--overwrite" in cli(*command, source, "--output", mine, "--model", "absent", status=1).err
    assert mine.read_text() == recorded
    assert "input" in cli(*command, source, "--output", tmp_path / "a.dat", "--overwrite", status=1).err
    assert cli(*command, source, "--output", ours).err == f"note: Used {model} on lead II.\n"
    cli(*command, source, "--output", ours)
    cli(*command, source, "--output", mine, "--overwrite")
    assert mine.read_text() == ours.read_text()
    if model != "translator":
        assert read_recording(ours).leads == ["ecg"]


def test_a_long_recordings_strips_are_chosen_by_a_sample_of_its_surprise(analyzer, monkeypatch):
    monkeypatch.setattr("ecg_lm.analysis.result._SURPRISE_SECONDS", 15)
    monkeypatch.setattr("ecg_lm.analysis.result._SURPRISE_PARTS", 2)
    analysis = analyzer(synthetic(60, 60)[0], 250)
    sampled = (analysis.tokens.peaks < 15 * 250) | (analysis.tokens.peaks >= 45 * 250)
    np.testing.assert_array_equal(analysis.sampled_surprise, np.where(sampled, analysis.surprise, np.nan))
    assert all(np.isfinite(strip.score) for strip in summarize(analysis))
