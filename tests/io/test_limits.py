"""Small inputs that claim to be vast are refused before any memory is taken for them."""

import tracemalloc
from contextlib import contextmanager

import h5py
import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgError, read_recording
from ecg_lm.io.read import as_source
from ecg_lm.io.recording import BeatTimes
from ecg_lm.io.stacks import open_stack
from tests.helpers import write_wfdb

YEARS = 3 * 365 * 86_400


@contextmanager
def refused(cause):
    tracemalloc.start()
    try:
        with pytest.raises(EcgError, match=cause):
            yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "value",
    [
        {"peaks": [0, 800, 1000 * YEARS], "sampling_rate": 1000},
        {"peaks": [0, 800, 1600], "length": 1000 * YEARS, "sampling_rate": 1000},
        {"peaks": [0, 800, 1600], "length": np.inf, "sampling_rate": 1000},
        {"peaks": [0, 800, 1e300], "sampling_rate": 1000},
        pd.DataFrame({"RR (ms)": [800, 810] * 20 + [1000.0 * YEARS]}),
    ],
)
def test_beat_times_that_span_years(value):
    with refused("limit is 31|31 days|outside"):
        as_source(value)


def test_a_month_of_beat_times_is_allowed():
    assert BeatTimes(np.array([0, 100]), 100, 100 * 31 * 86_400).duration == 31 * 86_400


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((10**9, 1000, 12), "limit is 5,000,000"), ((10**6, 1000, 12), "limit of 128"), ((9, 10**9, 2), "limit of 128")],
)
def test_a_stack_that_is_declared_and_not_stored(tmp_path, shape, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("tracings", shape, "f4", chunks=(1, 1000, 2))
    with refused(cause):
        open_stack(tmp_path / "a.h5", 100)
    with refused("limit"):
        read_recording(tmp_path / "a.h5", 100)


def test_a_vast_chunk_of_a_small_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", (1000,), "f4", maxshape=(None,), chunks=(10**9,), compression="gzip")
    with refused("limit"):
        read_recording(tmp_path / "a.h5", 100)


def test_a_record_that_is_a_month_of_gap(tmp_path):
    write_wfdb(tmp_path / "s", np.zeros(500), 500)
    (tmp_path / "m.hea").write_text("m/2 1 500\ns 500\n~ 1200000000\n")
    with refused("leaps"):
        read_recording(tmp_path / "m.hea")
