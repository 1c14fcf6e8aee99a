import itertools
import os
import threading
from functools import partial

import pytest

from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs, side_by_side, thread_count


def test_the_cores_on_offer_are_used_unless_a_number_is_given(monkeypatch):
    monkeypatch.delenv("SWITCHLIB_THREADS", raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert thread_count() == 1
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    assert thread_count() == 5
    monkeypatch.setenv("SWITCHLIB_THREADS", "7")
    assert thread_count() == 7
    assert thread_count(100) == 100


def test_an_error_in_one_job_stops_an_endless_other():
    failing = (1 / n for n in (1, 0))
    with pytest.raises(ZeroDivisionError), Progress("") as progress:
        run_jobs([itertools.repeat(1.0), failing], progress, threads=2)


def test_an_error_ends_the_calls_under_way_and_drops_the_rest():
    stop, begun = threading.Event(), []

    def call(index):
        begun.append(index)
        return 1 / 0 if index == 1 else stop.wait(60)

    calls = (partial(call, index) for index in range(100))
    with pytest.raises(ZeroDivisionError), side_by_side(calls, 2, stop) as results:
        list(results)
    assert stop.is_set() and len(begun) < 100
