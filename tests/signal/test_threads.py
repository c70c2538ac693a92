"""Sharing jobs among threads."""

import io
import threading
import time

import pytest

from ecg_lm.signal.threads import map_in_order, out_of_turn, taking_turns


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_each_job_is_done_once_on_no_more_threads_than_asked(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    done = []

    def work(job):
        time.sleep(job % 3 / 1000)
        done.append((job, threading.get_ident()))
        return -job

    assert list(map_in_order(work, range(60))) == [-job for job in range(60)]
    jobs, idents = zip(*done, strict=True)
    assert sorted(jobs) == list(range(60))
    assert len(set(idents)) <= threads


def test_few_results_are_held_and_an_error_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    begun = []
    results = map_in_order(begun.append, range(100))
    next(results)
    results.close()
    assert len(begun) < 10
    with pytest.raises(ZeroDivisionError):
        list(map_in_order(lambda job: 1 / (job - 7), range(20)))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_a_bar_only_on_a_terminal(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("ecg_lm.signal.threads.SECONDS_BEFORE_A_BAR", 0)
    assert list(map_in_order(abs, range(3), "counting")) == [0, 1, 2]
    assert ("counting" in screen.getvalue()) == is_terminal


def test_threads_meet_only_out_of_turn(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    meeting, in_turn = threading.Barrier(2, timeout=20), []

    def work(job):
        with out_of_turn():
            meeting.wait()
        in_turn.append(job)
        time.sleep(0.01)  # for the other thread to come, if it could
        alone = in_turn == [job]
        in_turn.remove(job)
        return alone

    assert list(map_in_order(taking_turns(work), range(4))) == [True] * 4


def test_a_failure_gives_up_its_turn(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")

    def work(job):
        with out_of_turn():
            return 1 / job

    with pytest.raises(ZeroDivisionError):
        list(map_in_order(taking_turns(work), [0, 1, 2, 3]))
