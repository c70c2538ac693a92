from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from ecg_lm.pipelines.episodes import EPISODE_LABELS
from ecg_lm.pipelines.track import EpisodeScores
from ecg_lm.recipes.corpus import annotated
from ecg_lm.recipes.corpus.arrests import with_standstill
from ecg_lm.recipes.corpus.atrial_waves import flutter_harmonics, periodic_waves
from ecg_lm.recipes.corpus.records import TICK, Rhythm, Truth, at_working_rate, blank_record, tokenized
from ecg_lm.recipes.decoding import Judged, fit_kinds
from ecg_lm.signal.conditioning import WORKING_RATE
from tests.helpers import synthetic

RATE = int(WORKING_RATE)


@pytest.mark.parametrize(("bpm", "truth"), [(70, Truth.UNKNOWN), (150, Truth.YES)])
def test_what_is_noted_as_svt_is_taught_as_such_only_if_fast(bpm, truth):
    row = {"array": synthetic(20, bpm)[0], "sampling_rate": 250, "leads": ["ECG"]}
    row |= {"rhythm_starts": np.array([0]), "rhythms": np.array(["SVTA"])}
    assert set(annotated.vfdb_record(row).rhythms[:, Rhythm.SVT]) == {truth}
    assert set(annotated.vfdb_record(row, as_noted=True).rhythms[:, Rhythm.SVT]) == {Truth.YES}


def test_flutter_waves_are_recovered_and_none_are_found_in_noise():
    harmonics = np.array([[0.1, 0.04j, 0.01, 0]])
    waves = periodic_waves(harmonics, np.arange(10 * RATE) * 4.7 / RATE)
    noise = np.random.default_rng(0).normal(0, 0.003, waves.shape)
    flutter, other = (blank_record(signal, ["II"]) for signal in (waves + noise, noise))
    flutter.peaks = other.peaks = np.arange(50, 10 * RATE, 110)
    np.testing.assert_allclose(flutter_harmonics(flutter), harmonics, atol=0.01)
    assert flutter_harmonics(other) is None


@pytest.mark.parametrize("offset", [-1.4, 1.4])
def test_the_fitted_bias_undoes_a_models_own(offset):
    def trial(has_af):
        record = blank_record(np.empty((0, 20 * RATE)), [], Truth.NO)
        record.rhythms[:, Rhythm.AF] = has_af
        scores = {label: np.zeros(20) for label in EPISODE_LABELS}
        scores["af"] += expit(offset + (0.8 if has_af else -0.8))
        spans = RATE * (np.arange(20)[:, None] + [0, 1])
        scored = EpisodeScores(spans, np.arange(20), scores, spans[:, 0] + 30, np.empty((0, 2), int), RATE)
        return Judged(SimpleNamespace(source="made", record=record), scored)

    cases = [trial(True), trial(False)]
    kinds = fit_kinds(cases)
    assert [case.found(kinds)[:, Rhythm.AF].any() for case in cases] == [True, False]
    assert kinds["flutter"].bias == 0


@pytest.mark.parametrize(("bpm", "taught"), [(150, False), (70, True)])
def test_complexes_at_the_pace_of_vt_teach_no_vf(tokenizer, bpm, taught):
    record = blank_record(at_working_rate({"array": synthetic(20, bpm)[0], "sampling_rate": 250}), ["II"])
    record.rhythms[:, Rhythm.VF] = Truth.YES
    assert (np.mean(tokenized(tokenizer, record)["rhythms"][:, Rhythm.VF] == Truth.YES) > 0.5) == taught


@given(st.integers(0, 2**32))
def test_a_drawn_standstill_is_labelled_where_no_beat_is_left(seed):
    x, peaks = synthetic(30)[:2]
    record = blank_record(at_working_rate({"array": x, "sampling_rate": 250}), ["II"], Truth.NO)
    record.peaks, record.labels = peaks * RATE // 250, np.zeros(len(peaks), int)
    rng = np.random.default_rng(seed)
    stopped = with_standstill(record, rng.normal(size=(2, 40 * RATE)), rng)
    still = np.repeat(stopped.rhythms[:, Rhythm.ASYSTOLE] == Truth.YES, TICK)
    wait = np.diff([*stopped.peaks, stopped.length]).max() / RATE
    assert not still[stopped.peaks].any()
    assert (still.any() and wait > 3.5) or (not still.any() and wait < 4)
    assert (record.rhythms == Truth.NO).all()
