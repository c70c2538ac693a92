"""The faults of a recording's leads, as `examine` tells them."""

import numpy as np
import pytest

from ecg_lm import Recording, read_recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import as_source
from ecg_lm.signal.cables import FROM_I_AND_II
from ecg_lm.signal.electrodes import BROKEN_SUMS
from ecg_lm.signal.faults import examine
from tests.helpers import twelve_leads

X = twelve_leads()
X[:, 6:] = np.roll(X[:, 6:], 1, axis=0)  # so that no sum of limb leads gives a chest lead


def notes(x, columns=range(12)):
    return examine(Recording(x[:, list(columns)], 100, [STANDARD_LEADS[i] for i in columns])).notes


def changed(lead, values):
    x = X.copy()
    x[:, STANDARD_LEADS.index(lead)] = values
    return x


@pytest.mark.parametrize("filler", [0.0, np.nan, np.inf])
def test_a_dead_lead_is_named_among_any_leads(filler):
    x = changed("V3", filler)
    assert notes(x) == notes(x, [1, 8]) == ["Lead V3 is flat or missing."]


def test_noise_and_broken_sums():
    assert notes(changed("V4", np.random.default_rng(0).normal(0, 0.1, len(X)))) == ["Lead V4 is only noise."]
    assert notes(changed("I", 3 * X[:, 0])) == [BROKEN_SUMS]


def test_a_long_recording_is_judged_where_it_has_beats():
    x = twelve_leads(50)
    x[:, 0] *= 3
    x[1800:3200] = np.nan
    assert notes(x) == [BROKEN_SUMS]


@pytest.mark.parametrize("length", [12, 60, 250])
def test_a_scrap_has_no_faults(length):
    assert notes(X[:length]) == []


def test_only_unnamed_leads_are_put_in_another_order(tmp_path):
    cabrera = X[:, [4, 0, 3, 1, 5, 2, *range(6, 12)]] * [1, 1, -1, *[1] * 9]
    np.save(tmp_path / "a.npy", cabrera)
    np.savetxt(tmp_path / "a.csv", cabrera, "%.4f", ",")
    np.savetxt(tmp_path / "named.csv", cabrera, "%.4f", ",", header=",".join(STANDARD_LEADS), comments="")
    for unnamed in (cabrera, tmp_path / "a.npy", tmp_path / "a.csv"):
        np.testing.assert_allclose(examine(as_source(unnamed, 100)).recording.signal, X, atol=1e-3)
    for named in (as_source(cabrera, 100, STANDARD_LEADS), as_source(tmp_path / "named.csv", 100)):
        examined = examine(named)
        assert (examined.recording is named, examined.notes) == (True, [BROKEN_SUMS])


def test_a_wrong_gain_leaves_the_leads_their_names(data_dir):
    recording = read_recording(data_dir / "misread" / "avf-gain.hea")
    examined = examine(recording)
    assert (examined.recording is recording, examined.notes) == (True, [BROKEN_SUMS])


def test_a_limb_lead_across_the_hearts_axis_is_not_noise():
    x = X.copy()
    in_avf = np.random.default_rng(0).normal(0, 0.05 * X[:, 0].std(), len(X))
    x[:, :6] = np.stack([X[:, 0], X[:, 0] / 2 + in_avf], axis=1) @ FROM_I_AND_II.T
    assert notes(x) == []
