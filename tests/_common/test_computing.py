import itertools
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import switchlib
from switchlib._common import computing

SCRIPT = """
import io
import switchlib as sw
from switchlib.distribution import _marginals

law = sw.lna.stationary(sw.paper.linear())
law.plot().figure.savefig(io.BytesIO())
print(f"{law.pdf(1):.4f}", _marginals._gaussian_sum.stats.cache_path)
"""


def test_it_works_with_nowhere_to_cache(tmp_path):
    # Permissions would not stop root, so a file stands where each cache folder should be.
    copy = tmp_path / "switchlib"
    shutil.copytree(switchlib.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    caches = ("NUMBA_CACHE", "XDG_", "MPLCONFIG")
    variables = {name: text for name, text in os.environ.items() if not name.startswith(caches)}
    variables |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(home))
    command = [sys.executable, "-c", SCRIPT]
    shown = subprocess.check_output(command, cwd=tmp_path, env=variables | {"MPLBACKEND": "agg"})
    assert shown.split() == [b"0.7500", b"None"]


@pytest.mark.parametrize(
    ("quiet", "setting", "done", "shown"),
    [(-1, "", 1, True), (1e9, "", 1, False), (-1, "0", 1, False), (-1, "", 10, False)],
    ids=["slow", "quick", "turned off", "nearly done"],
)
def test_a_bar_appears_only_for_slow_work(monkeypatch, capsys, quiet, setting, done, shown):
    monkeypatch.setattr(computing, "_QUIET_SECONDS", quiet)
    monkeypatch.setenv("SWITCHLIB_PROGRESS", setting)
    with computing.Progress("counting", 10) as progress:
        progress.advance(done)
    assert ("counting:  10%" in capsys.readouterr().err) == shown


def test_an_error_in_one_job_stops_an_endless_other():
    failing = (1 / n for n in (1, 0))
    with pytest.raises(ZeroDivisionError), computing.Progress("", None) as progress:
        computing.run_jobs([itertools.repeat(1.0), failing], progress, threads=2)


def test_a_note_given_before_the_bar_appears_is_shown_on_it(monkeypatch, capsys):
    monkeypatch.setattr(computing, "_QUIET_SECONDS", -1)
    monkeypatch.delenv("SWITCHLIB_PROGRESS")
    with computing.Progress("fitting", None) as progress:
        progress.show("ln L = -3.5")
        progress.advance(1)
    assert ", ln L = -3.5" in capsys.readouterr().err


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


def test_a_ctrl_c_that_numba_has_wrapped_is_still_one():
    with pytest.raises(KeyboardInterrupt), computing.Progress("work"):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
