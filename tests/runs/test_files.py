"""Locks and renaming, as local and network file systems and Windows allow them."""

import errno
import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

from switchlib._common.files import publish
from switchlib.runs._files import only_one

REFUSE = """
import fcntl, unittest.mock
fcntl.flock = unittest.mock.Mock(side_effect=OSError({}, ""))
"""
KILLED = """
import os, pathlib
from switchlib.runs._files import only_one
with only_one("sweep", pathlib.Path("out")):
    os._exit(0)
"""


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("fault", [None, errno.ENOLCK, errno.ENOSYS])
def test_a_lock_excludes_others_and_ends_with_its_process(tmp_path, monkeypatch, fault):
    script = KILLED
    if fault:
        monkeypatch.setattr(
            pytest.importorskip("fcntl"), "flock", Mock(side_effect=OSError(fault, ""))
        )
        script = REFUSE.format(fault) + KILLED
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=tmp_path, check=True)
    out = tmp_path / "out"
    assert list(out.iterdir())

    with only_one("sweep", out):
        for _ in range(2):  # one that is refused must leave the lock in place
            with (
                pytest.raises(ValueError, match="Another sweep is running"),
                only_one("sweep", out),
            ):
                pass
    assert list(out.iterdir()) == []


def test_a_file_that_is_held_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace = os.replace

    def refuse_once(*_):
        monkeypatch.setattr(os, "replace", replace)
        raise PermissionError(errno.EACCES, "It is being used by another process")

    monkeypatch.setattr(os, "replace", refuse_once)
    publish(tmp_path / "run", {"a": b"1"}, tmp_path / "partial")
    assert (tmp_path / "run/a").read_bytes() == b"1"
