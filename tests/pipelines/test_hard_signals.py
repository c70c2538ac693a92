"""Signals that break other libraries, through every pipeline."""

import numpy as np
import pytest

from ecg_lm import EcgError, EcgWarning
from ecg_lm.data import load_database
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DELINEATION, load_pipeline
from tests.helpers import errors, synthetic, twelve_leads

X, PEAKS = synthetic(40)
T = np.arange(len(X)) / 250
CUT = PEAKS[20] + 125
HARD = {
    "inverted": (-X, PEAKS),
    "tall T waves": synthetic(t_height=1.4),
    "30 a minute": synthetic(60, 30),
    "200 a minute": synthetic(20, 200),
    "hum at 50 Hz": (X + 0.5 * np.sin(2 * np.pi * 50 * T), PEAKS),
    "hum at 60 Hz": (X + 0.5 * np.sin(2 * np.pi * 60 * T), PEAKS),
    "gain falls": (X * np.where(T * 250 < CUT, 1, 0.1), PEAKS),
    "gain rises": (X * np.where(T * 250 < CUT, 1, 10), PEAKS),
    "clipped": (np.clip(X, -0.15, 0.55), PEAKS),
    "one NaN": (np.where(np.arange(len(X)) == PEAKS[5], np.nan, X), PEAKS),
    "lead off": (np.insert(X, CUT, np.full(45000, 2.0)), PEAKS + 45000 * (PEAKS > CUT)),
    "integer counts": ((X * 9000 + 30000).astype(np.uint16), PEAKS),
    "two seconds": synthetic(2),
}
NOISE = np.random.default_rng(0).normal(size=7500)


@pytest.fixture(scope="module")
def pipes():
    tasks = {"beats-v2": BEATS, "waves": DELINEATION} | dict.fromkeys(
        ["rhythm", "diagnosis", "statements"], CLASSIFICATION
    )
    return {name: load_pipeline(task, name) for name, task in tasks.items()}


@pytest.mark.parametrize("name", HARD)
def test_beats_waves_and_rhythm(pipes, name):
    x, peaks = HARD[name]
    recording = {"array": x, "sampling_rate": 250, "unit": "none" if name == "integer counts" else "mV"}
    assert errors(peaks, [beat["sample"] for beat in pipes["beats-v2"](recording)], 250) == 0
    complexes = [wave["peak"] for wave in pipes["waves"](recording) if wave["label"] == "QRS"]
    assert errors(peaks, complexes, 250) <= len(peaks) // 20
    if name != "two seconds":
        assert pipes["rhythm"](recording)[0]["label"] in ("normal", "other")


def test_paced_beats(pipes, data_dir):
    row = load_database("mitdb", split="paced")[2]
    labels = [beat["label"] for beat in pipes["beats-v2"](row["array"][:20000, 0], sampling_rate=360)]
    assert labels.count("Q") > 0.9 * len(labels) > 50


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")
@pytest.mark.parametrize(
    "x", [NOISE, NOISE.cumsum(), np.zeros(7500), np.full(7500, np.nan)], ids=["white", "brown", "flat", "NaN"]
)
def test_noise_is_never_a_rhythm(analyzer, pipes, x):
    with pytest.warns(EcgWarning, match="unreadable"):
        summary = analyzer(x, 250).summary()
    assert (summary["rhythm"]["label"], summary["beats"], summary["unreadable_s"]) == ("unreadable", 0, 30)
    assert {summary["heart_rate_bpm"], summary["af_burden"], *summary["intervals"].values()} == {None}
    assert pipes["rhythm"](x, sampling_rate=250, unit="none")[0]["label"] == "noisy"
    assert pipes["waves"](x, sampling_rate=250) == []
    for name in ("diagnosis", "statements"):
        assert pipes[name](np.tile(x[:, None] / 10, 12), sampling_rate=250)[0]["label"] == "unreadable"


@pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")
@pytest.mark.parametrize("millivolts", [0.05, 0.5, 3])
def test_a_lead_that_only_drifts_is_no_vf(analyzer, millivolts):
    walks = np.random.default_rng(0).normal(size=(8, 7500)).cumsum(axis=1)
    for analysis in analyzer([millivolts * x / x.std() for x in walks], 250):
        assert {episode["label"] for episode in analysis.events.episodes} == {"noise"}


@pytest.mark.parametrize("rate", [62.5, 1000])
def test_a_wrong_rate_warns(analyzer, rate):
    with pytest.warns(EcgWarning, match="sampling rate"):
        analyzer(X, rate)


def test_twelve_leads_survive_a_nan_and_refuse_counts(pipes):
    x = twelve_leads()
    clean = pipes["diagnosis"](x, sampling_rate=100)[0]
    x[500, 3] = np.nan
    assert pipes["diagnosis"](x, sampling_rate=100)[0] == clean | {"score": pytest.approx(clean["score"], abs=0.05)}
    with pytest.raises(EcgError, match="unit is in doubt"):
        pipes["diagnosis"]((twelve_leads() * 1000).astype(np.int16), sampling_rate=100)
