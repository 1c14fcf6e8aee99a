import io
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from switchlib._numerics import progress
from switchlib._numerics.progress import Progress, task_counter


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.now)
    monkeypatch.delenv("SWITCHLIB_PROGRESS")
    return clock


def as_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    return terminal


@pytest.mark.parametrize(
    ("seconds", "setting", "shown"),
    [(3, "", True), (1, "", False), (3, "0", False)],
    ids=["slow", "quick", "turned off"],
)
def test_a_bar_appears_only_for_slow_work(monkeypatch, clock, seconds, setting, shown):
    terminal = as_terminal(monkeypatch)
    monkeypatch.setenv("SWITCHLIB_PROGRESS", setting)
    with Progress("counting", 10) as work:
        clock.now = seconds
        work.advance(1)
    assert terminal.getvalue().startswith("\rcounting:  10%") == shown == bool(terminal.getvalue())


def test_a_note_given_before_the_bar_appears_is_shown_on_it(monkeypatch, clock):
    terminal = as_terminal(monkeypatch)
    with Progress("fitting", None) as work:
        work.show("ln L = -3.5")
        clock.now = 3
        work.advance(1)
    assert ", ln L = -3.5" in terminal.getvalue()


def test_a_count_of_tasks_shows_at_once_but_not_in_a_log(monkeypatch, clock, capsys):
    with task_counter("runs", 3) as counter:
        counter.advance()
    assert capsys.readouterr().err == ""
    terminal = as_terminal(monkeypatch)
    with task_counter("runs", 3) as counter:
        for done in range(3):
            assert f"{done} of 3" in terminal.getvalue()
            counter.advance()


def test_more_work_than_was_expected_fills_the_bar(monkeypatch, clock):
    terminal = as_terminal(monkeypatch)
    with Progress("counting", 10) as work:
        clock.now = 3
        work.advance(10.2)
    assert "counting: 100%" in terminal.getvalue()


def test_a_bar_leaves_no_thread_and_lets_a_program_choose_how_to_start_processes():
    script = """
import multiprocessing, threading, switchlib as sw
sw.ssa.simulate(sw.paper.dimer(), [1], x0=1)
multiprocessing.set_start_method("spawn")
assert threading.active_count() == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("live", [True, False])
def test_only_a_notebook_that_someone_attends_has_a_bar(monkeypatch, clock, capsys, live):
    shell = SimpleNamespace(kernel=SimpleNamespace(_allow_stdin=live))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with Progress("counting", 10) as work:
        clock.now = 3
        work.advance(1)
    assert ("\r" in capsys.readouterr().err) == live


@pytest.mark.parametrize(("setting", "lines"), [("", 1), ("0", 0)])
def test_compiling_is_explained_once(monkeypatch, capsys, setting, lines):
    monkeypatch.setenv("SWITCHLIB_PROGRESS", setting)
    monkeypatch.setattr(progress, "_first_compilation", threading.Lock())
    progress.explain_compiling(), progress.explain_compiling()
    said = capsys.readouterr().err
    assert said.count("\n") == said.count("happens once") == lines


def test_work_goes_on_without_a_standard_error(capsys, monkeypatch, clock):
    monkeypatch.setattr(sys, "stderr", None)
    with Progress("counting", 10) as work:
        clock.now = 3
        work.advance(1)
    assert capsys.readouterr() == ("", "")


def test_a_ctrl_c_that_numba_has_wrapped_is_still_one():
    with pytest.raises(KeyboardInterrupt), Progress("work"):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
