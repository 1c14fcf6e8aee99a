import gc
import itertools
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import pytest

import switchlib
from switchlib._common import computing
from switchlib._common.progress import Progress


def test_an_error_in_one_job_stops_an_endless_other():
    failing = (1 / n for n in (1, 0))
    with pytest.raises(ZeroDivisionError), Progress("", None) as progress:
        computing.run_jobs([itertools.repeat(1.0), failing], progress, threads=2)


def test_a_kernel_is_compiled_again_when_one_that_it_calls_in_another_file_changes(tmp_path):
    shutil.copytree(
        switchlib.__path__[0], tmp_path / "switchlib", ignore=shutil.ignore_patterns("*.nb?")
    )
    header = "from switchlib._common.computing import kernel\n"
    caller = "from switchlib._{0} import {0}\n@kernel\ndef {1}():\n    return {0}()\n"
    (tmp_path / "switchlib/_middle.py").write_text(header + caller.format("inner", "middle"))
    (tmp_path / "switchlib/_outer.py").write_text(header + caller.format("middle", "outer"))
    for value in (1, 22):
        (tmp_path / "switchlib/_inner.py").write_text(
            f"{header}@kernel\ndef inner():\n    return {value}\n"
        )
        script = "from switchlib._outer import outer; print(outer())"
        assert int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) == value


def test_an_error_ends_the_calls_under_way_and_drops_the_rest():
    stop, begun = threading.Event(), []

    def call(index):
        begun.append(index)
        return 1 / 0 if index == 1 else stop.wait(60)

    calls = (partial(call, index) for index in range(100))
    with (
        pytest.raises(ZeroDivisionError),
        computing.side_by_side(ThreadPoolExecutor(2), calls, stop.set) as results,
    ):
        list(results)
    assert stop.is_set() and len(begun) < 100


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_after_an_error(collecting):
    @computing.entry_point
    def faulty(x):
        return x.no_such_thing

    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            faulty(1)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
