import numpy as np
import pytest

from ecg_lm import detect_r_peaks
from ecg_lm.applications import continue_recording, embed, summarize
from tests.helpers import synthetic


def test_af_episodes_and_burden(analyzer):
    x = np.concatenate([synthetic(120)[0], synthetic(120, 110, irregular=True)[0], synthetic(120, seed=1)[0]])
    analysis = analyzer(x, 250)
    summary = analysis.summary()
    assert summary["af_episodes"] == [pytest.approx({"start_s": 120, "end_s": 240}, abs=20)]
    assert summary["af_burden"] == pytest.approx(np.diff(analysis.episodes).sum() / len(x), abs=1e-3)
    assert analysis.intervals(125 * 250, 235 * 250)["pr_ms"].notna().mean() < 0.05


def test_strips_find_the_one_odd_beat_and_skip_repeats(analyzer):
    x, peaks = synthetic(600)
    at = peaks[400]
    x[at - 70 : at + 110] = -1.6 * np.sin(np.linspace(0, 2 * np.pi, 180)) ** 5 * np.linspace(1, 0, 180)
    analysis = analyzer(x, 250)
    strips = summarize(analysis)
    assert strips[0].start < at < strips[0].stop
    assert len(strips) < 6
    assert abs(analysis.surprise[5:].argmax() + 5 - 400) <= 1


def test_strips_of_a_real_record_show_its_ectopy_and_do_not_overlap(analyzer, toy):
    strips = summarize(analyzer(toy, 360))
    assert "ventricular" in strips[0].reason
    assert np.diff(sorted(strip.start for strip in strips)).min() >= 3600


def test_like_recordings_embed_closer():
    a, b, c = embed([synthetic(seed=0)[0], synthetic(seed=1)[0], synthetic(bpm=120, irregular=True)[0]], 250)
    assert np.linalg.norm(a - b) < np.linalg.norm(a - c) / 2


@pytest.mark.parametrize("bpm", [55, 110])
def test_generation_keeps_the_rate(bpm):
    made = continue_recording(synthetic(bpm=bpm)[0], 250, beats=12)
    assert sum(token.startswith("RR") for token in made["text"].split()) == 12
    assert 60 * 250 / np.median(np.diff(detect_r_peaks(made["array"], 250))) == pytest.approx(bpm, rel=0.15)
