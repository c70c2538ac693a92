"""Running a job over a corpus, into a table."""

import csv
import errno
import io
import os
import warnings

import pandas as pd
import pytest

from ecg_lm import EcgError, EcgWarning
from ecg_lm.jobs import runner
from ecg_lm.jobs.corpus import Corpus
from tests.helpers import synthetic, write_wfdb

FILES = [f"=in/{name}.hea" for name in "abc"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Recordings of 8, 9 and 10 seconds, in a folder that is named like a formula."""
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate("abc"):
        write_wfdb(tmp_path / "=in" / name, synthetic(8 + number)[0], 250)
    return tmp_path / "=in"


class Seconds:
    """A row for each second after the eighth. It refuses a recording of nine seconds."""

    def __init__(self, failure=None):
        self.failure, self.batches = failure, []

    def prepare(self, source, name):
        if source.duration == 8:
            warnings.warn("Eight is few.", EcgWarning, stacklevel=1)
        return runner.Prepared(source, round(source.duration))

    def run(self, batch):
        durations = [prepared.details for prepared in batch]
        if self.failure and 10 in durations:
            raise self.failure
        if 9 in durations:
            raise EcgError("Nine is too many.")
        self.batches.append(durations)
        return durations

    def finish(self, duration):
        return [{"second": k, "=label": "-x"} for k in range(8, duration)]


def write(job, output, files=FILES, unit=None, **identity):
    return runner.write_results(Corpus(files, unit=unit), lambda: job, output, identity, lambda outcome: None)


def test_a_recording_may_have_any_number_of_rows_and_fails_alone(monkeypatch, capsys):
    monkeypatch.setattr(runner, "_FEWEST_PARTS", 1)
    assert write(Seconds(), None) == 1
    assert list(csv.reader(io.StringIO(capsys.readouterr().out))) == [
        ["file", "second", "'=label", "warning", "error"],
        ["'=in/a.hea", "", "", "Eight is few.", ""],
        ["'=in/b.hea", "", "", "", "Nine is too many."],
        ["'=in/c.hea", "8", "'-x", "", ""],
        ["'=in/c.hea", "9", "'-x", "", ""],
    ]


def test_a_fault_of_one_recording_does_not_break_up_its_batch(monkeypatch):
    monkeypatch.setattr(runner, "_FEWEST_PARTS", 1)
    assert write(job := Seconds(), None, [FILES[0], "missing.hea", FILES[2]]) == 1
    assert job.batches == [[8, 10]]


@pytest.mark.parametrize(
    ("change", "again"), [({}, [10]), ("file", [12, 10]), ({"model": "new"}, [8, 10]), ({"unit": "none"}, [8, 10])]
)
def test_an_interrupted_run_goes_on_unless_something_changed(folder, change, again):
    output = folder.parent / "rows.csv"
    with pytest.raises(KeyboardInterrupt):
        write(Seconds(KeyboardInterrupt), output)
    assert not output.exists()
    if change == "file":
        write_wfdb(folder / "a", synthetic(12)[0], 250)
    write(job := Seconds(), output, **({} if change == "file" else change))
    assert job.batches == [[duration] for duration in again]
    assert pd.read_csv(output)["file"].nunique() == 3


def test_a_full_disk_is_no_fault_of_a_recording(folder):
    with pytest.raises(EcgError, match="The disk is full"):
        write(Seconds(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))), folder / "rows.csv")
    write(job := Seconds(), folder / "rows.csv")
    assert job.batches == [[10]]


def test_many_short_recordings_fill_their_batches_and_long_ones_are_shared_out(monkeypatch):
    corpus = Corpus(FILES * 100)
    assert [len(part) for part in runner._parts_of(corpus)] == [64, 64, 64, 64, 44]
    monkeypatch.setattr(runner, "_SHORT_BYTES", 1000)
    assert len(runner._parts_of(corpus)) == 30
