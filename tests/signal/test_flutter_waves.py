"""Flutter and AF, by the atrial waves of a strip."""

from dataclasses import replace

import numpy as np
import pytest

from ecg_lm.signal.flutter_waves import has_flutter_waves
from tests.hearts import heart

IRREGULAR = (0.62, 0.95, 0.71, 1.08, 0.55, 0.83, 0.99, 0.66, 0.78)


def atrial(wander_hz):
    """Irregular beats over waves near 4.6 Hz, whose frequency wanders by about this much."""
    recording, peaks = heart(pr=None, steps=IRREGULAR)
    hertz = 4.6 + wander_hz * np.repeat(np.random.default_rng(0).normal(size=50), 100)
    waves = 0.08 * np.sin(2 * np.pi * np.cumsum(hertz) / 500)
    i, ii = 0.2, 1.0
    gains = [i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2, 1, 0.5, 0.3, 0.2, 0.2, 0.2]
    return replace(recording, signal=recording.signal + np.outer(waves, gains)), peaks


def test_waves_of_one_frequency_are_flutter_and_wandering_ones_are_not():
    assert has_flutter_waves(*atrial(0))
    assert not has_flutter_waves(*atrial(2))
    assert not has_flutter_waves(*heart(pr=None, steps=IRREGULAR))


def test_nothing_is_said_without_the_leads_or_with_a_gap():
    recording, peaks = atrial(0)
    assert not has_flutter_waves(recording.select(1), peaks)
    assert not has_flutter_waves(recording, peaks[:0])
    recording.signal[2000:2500, 6] = np.nan
    assert not has_flutter_waves(recording, peaks)


@pytest.mark.parametrize(("wander_hz", "kind", "code"), [(0, "flutter", "AFLT"), (2, "af", "AFIB")])
def test_the_episodes_and_the_statements_name_it_alike(analyzer, wander_hz, kind, code):
    recording = atrial(wander_hz)[0]
    analysis = analyzer(recording)
    for episodes in (analyzer.episodes(recording), analysis.events.episodes):
        assert {episode["label"] for episode in episodes} == {kind}
    assert {code} == {"AFIB", "AFLT"} & {statement["label"] for statement in analysis.twelve_leads.statements}
