"""The faults of a recording's leads, as `examine` tells them."""

import numpy as np
import pytest

from ecg_lm import EcgWarning, Recording, read_recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.signal.electrodes import BROKEN_SUMS, SWAPPED_ARMS
from ecg_lm.signal.faults import examine
from tests.helpers import twelve_leads

X = twelve_leads()
X[:, 6:] = np.roll(X[:, 6:], 1, axis=0)  # so that no sum of limb leads gives a chest lead
EIGHT = [0, 1, *range(6, 12)]


def notes(x, columns=range(12)):
    return examine(Recording(x[:, list(columns)], 100, [STANDARD_LEADS[i] for i in columns])).notes


def changed(lead, values):
    x = X.copy()
    x[:, STANDARD_LEADS.index(lead)] = values
    return x


def swapped(x):
    return x[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]


@pytest.mark.parametrize("columns", [range(12), range(11, -1, -1), EIGHT, range(1, 12)])
def test_swapped_arms_are_found_in_any_order_of_leads(columns):
    assert notes(X, columns) == []
    assert notes(swapped(X), columns) == [SWAPPED_ARMS]


@pytest.mark.parametrize("filler", [0.0, np.nan, np.inf])
def test_a_dead_lead_is_named_among_any_leads(filler):
    x = changed("V3", filler)
    assert notes(x) == notes(x, [1, 8]) == ["Lead V3 is flat or missing."]


def test_noise_and_broken_sums():
    assert notes(changed("V4", np.random.default_rng(0).normal(0, 0.1, len(X)))) == ["Lead V4 is only noise."]
    assert notes(changed("I", 3 * X[:, 0])) == [BROKEN_SUMS]


def test_a_long_recording_is_judged_where_it_has_beats():
    x = swapped(twelve_leads(50))
    x[1800:3200] = np.nan
    assert notes(x) == [SWAPPED_ARMS]


@pytest.mark.parametrize("length", [12, 60, 250])
def test_a_scrap_has_no_faults(length):
    assert notes(X[:length]) == []


def test_each_note_can_be_a_warning():
    with pytest.warns(EcgWarning, match="swapped"):
        examine(Recording(swapped(X), 100, STANDARD_LEADS)).warned()


def test_real_recordings(data_dir):
    recordings = [read_recording(path) for path in sorted((data_dir / "ptbxl").glob("*/01000/*.hea"))[:100]]
    assert sum(SWAPPED_ARMS in notes(recording.signal) for recording in recordings) <= 1
    assert sum(SWAPPED_ARMS in notes(swapped(recording.signal)) for recording in recordings) >= 97


def test_a_wrong_gain_leaves_the_leads_their_names(data_dir):
    recording = read_recording(data_dir / "misread" / "avf-gain.hea")
    examined = examine(recording)
    assert (examined.recording is recording, examined.notes) == (True, [BROKEN_SUMS])
