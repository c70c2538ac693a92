import shutil
from pathlib import Path

import numpy as np
import pytest

from ecg_lm import EcgWarning
from ecg_lm.applications import fill_gaps, translate
from tests.helpers import synthetic

SAVED = Path(__file__).parents[1] / "saved"
ECG, PEAKS = synthetic(70)
SECONDS = np.arange(300) / 250
BEATS = np.convolve(np.bincount(PEAKS + 45, minlength=len(ECG)), (SECONDS / 0.12) ** 2 * np.exp(2 - SECONDS / 0.06))
PULSE = 70 + 40 * BEATS[: len(ECG)]
GAP = np.abs(np.arange(len(ECG)) - 9000) < 1250
HOLED = np.where(GAP, np.nan, PULSE)


def test_a_gap_is_filled_and_the_rest_is_kept():
    filled = fill_gaps(ECG, HOLED, 250, channel="abp")
    np.testing.assert_allclose(filled[~GAP], PULSE[~GAP])
    assert np.std(filled[GAP] - PULSE[GAP]) < 0.3 * PULSE.std()
    assert translate(ECG, 250).shape == ECG.shape


@pytest.mark.filterwarnings("error::ecg_lm.errors.EcgWarning")
@pytest.mark.parametrize("gain", [1e-3, 200, 1000])
def test_the_unit_of_the_ecg_changes_nothing(gain):
    np.testing.assert_allclose(translate(ECG * gain, 250), translate(ECG, 250), atol=0.05)


def test_no_pulse_is_made_up_where_the_heart_stands_still():
    still = np.where(GAP, np.random.default_rng(0).normal(0, 0.005, len(ECG)), ECG)
    with pytest.warns(EcgWarning, match="stay missing"):
        filled = fill_gaps(still, HOLED, 250)
    assert np.isnan(filled[8500:9500]).all()


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_translator_of_format_1_serves(version, tmp_path):
    for part in ("tokenizers/wave", "models/translator"):
        shutil.copytree(SAVED / version / part, tmp_path, dirs_exist_ok=True)
    assert np.corrcoef(fill_gaps(ECG, HOLED, 250, model=tmp_path)[GAP], PULSE[GAP])[0, 1] > 0.9
    assert np.isfinite(translate(ECG, 250, model=tmp_path)).all()
