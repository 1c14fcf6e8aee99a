import itertools

import pytest


@pytest.mark.parametrize(
    ("quiet", "setting", "done", "shown"),
    [(-1, "", 1, True), (1e9, "", 1, False), (-1, "0", 1, False), (-1, "", 10, False)],
    ids=["slow", "quick", "turned off", "nearly done"],
)
def test_a_bar_appears_only_for_slow_work(monkeypatch, capsys, quiet, setting, done, shown):
    monkeypatch.setattr(work, "_QUIET_SECONDS", quiet)
    monkeypatch.setenv("SWITCHLIB_PROGRESS", setting)
    with work.Progress("counting", 10) as progress:
        progress.advance(done)
    assert ("counting:  10%" in capsys.readouterr().err) == shown


def test_an_error_in_one_job_stops_an_endless_other():
    failing = (1 / n for n in (1, 0))
    with pytest.raises(ZeroDivisionError), work.Progress("", None) as progress:
        work.run_jobs([itertools.repeat(1.0), failing], progress, threads=2)


def test_a_note_given_before_the_bar_appears_is_shown_on_it(monkeypatch, capsys):
    monkeypatch.setattr(work, "_QUIET_SECONDS", -1)
    monkeypatch.delenv("SWITCHLIB_PROGRESS")
    with work.Progress("fitting", None) as progress:
        progress.show("ln L = -3.5")
        progress.advance(1)
    assert ", ln L = -3.5" in capsys.readouterr().err
