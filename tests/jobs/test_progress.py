"""A job's identity, the lock on its output, and its workers."""

import errno
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from ecg_lm import EcgError, pretrained
from ecg_lm.jobs.identity import identity, weights_fingerprint
from ecg_lm.jobs.progress import STATE_FILE, resuming
from tests.helpers import ROOT, synthetic, write_wfdb


def test_inputs_are_known_by_their_contents(tmp_path):
    header = write_wfdb(tmp_path / "one" / "a", synthetic(5)[0], 250)
    copy = shutil.copytree(tmp_path / "one", tmp_path / "two") / "a.hea"
    assert identity([header]) == identity([copy])
    signal = copy.with_suffix(".dat")
    before = signal.stat()
    signal.write_bytes(signal.read_bytes()[::-1])
    os.utime(signal, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert identity([header]) != identity([copy])


def test_a_model_is_known_by_its_config_too(tmp_path):
    copy = shutil.copytree(pretrained("statements"), tmp_path / "copy")
    assert identity(models=[copy]) == identity(models=["statements"])
    config = json.loads((copy / "config.json").read_text())
    (copy / "config.json").write_text(json.dumps(config | {"thresholds": {"NORM": 0.9}}))
    assert identity(models=[copy]) != identity(models=["statements"])
    assert weights_fingerprint(copy) == weights_fingerprint("statements")


def interrupt(output, job, leaving=None, overwrite=False):
    """Returns the work that the job found."""
    with pytest.raises(KeyboardInterrupt), resuming(output, job, overwrite) as progress:  # noqa: PT012
        found = {path.name for path in progress.iterdir()} & {"part", STATE_FILE}
        if leaving:
            (progress / leaving).touch()
        raise KeyboardInterrupt
    return found


def test_only_the_same_job_finds_its_progress(tmp_path):
    output, one, other = tmp_path / "out", identity(seed=1), identity(seed=2)
    interrupt(output, one, "part")
    assert interrupt(output, one) == {"part"}
    assert not interrupt(output, other, STATE_FILE)
    with pytest.raises(EcgError, match=r"differs in: seed.*--overwrite"):
        interrupt(output, one)
    assert interrupt(output, other, overwrite=True) == {STATE_FILE}
    assert not interrupt(output, one, overwrite=True)


def test_a_job_that_did_nothing_leaves_nothing(tmp_path):
    interrupt(tmp_path / "new" / "out", identity())
    assert not list(tmp_path.iterdir())


def test_a_second_run_on_one_output_is_refused(tmp_path):
    with resuming(tmp_path, identity()) as progress, ThreadPoolExecutor() as pool:
        (progress / "part").touch()
        with pytest.raises(EcgError, match="Another run is writing"):
            pool.submit(resuming(tmp_path, identity(seed=2)).__enter__).result()
        assert (progress / "part").exists()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [OSError, RuntimeError])
def test_a_full_disk_is_one_error(tmp_path, kind):
    with pytest.raises(EcgError, match="The disk is full"), resuming(tmp_path, identity()):
        raise kind(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_workers_end_with_a_killed_parent():
    code = "import time; from ecg_lm.processes import in_processes; list(in_processes(time.sleep, [99, 99], 2))"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.DEVNULL) as parent:
        while len(children := psutil.Process(parent.pid).children()) < 2 + (os.name == "posix"):  # and a tracker
            assert parent.poll() is None
            time.sleep(0.05)
        time.sleep(0.3)
        parent.kill()

    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(running, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(running, children))
