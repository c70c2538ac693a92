"""The strips that are made for `statements` are what their labels say."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ecg_lm.data.holter import BeatClass
from ecg_lm.recipes.corpus import twelve_lead
from ecg_lm.recipes.corpus.records import FACTS, blank_record
from ecg_lm.signal.conditioning import WORKING_RATE
from tests.hearts import heart


def person(**shape):
    recording, peaks = heart(rate=WORKING_RATE, steps=(0.96,), **shape)
    record = blank_record(recording.signal.T.astype(np.float32), recording.leads)
    return replace(record, peaks=peaks, labels=np.full(len(peaks), BeatClass.N))


def test_a_longer_qt_moves_the_t_wave_alone():
    record = person()
    longer = twelve_lead.with_qt(record, 1.3, np.random.default_rng(0))
    peak = record.peaks[3]
    before, after = (each.signal[7, peak + 12 : peak + 80].argmax() for each in (record, longer))
    assert 0.04 < (after - before) / WORKING_RATE < 0.13
    np.testing.assert_allclose(longer.signal[:, peak - 22 : peak + 6], record.signal[:, peak - 22 : peak + 6])


def test_a_blend_lies_between_its_two_people():
    host, donor = person(axis=0), person(axis=90)
    heights = [each.signal[0, host.peaks[3]] for each in (host, donor, twelve_lead.blended(host, donor, 0.75))]
    assert heights[2] == pytest.approx(0.25 * heights[0] + 0.75 * heights[1], abs=0.05)


@pytest.mark.parametrize("play", [twelve_lead._second_degree, twelve_lead._third_degree])
def test_a_block_has_its_own_degree(play):
    record = play(SimpleNamespace(donor=lambda *_, **__: person()), 10, np.random.default_rng(0))
    degree = twelve_lead._PLAYS[play][1]
    facts = twelve_lead._rhythm_facts(record, degree)
    assert [FACTS[column] for column in np.flatnonzero(facts == 1)] == [degree]
