"""Locks, as local and network file systems allow them."""

import errno
import subprocess
import sys
from unittest.mock import Mock

import pytest

from switchlib._toolbox.files.lock import only_one

REFUSE = """
import fcntl, unittest.mock
fcntl.flock = unittest.mock.Mock(side_effect=OSError({}, ""))
"""
KILLED = """
import os, pathlib
from switchlib._toolbox.files.lock import only_one
with only_one("sweep", pathlib.Path("out")):
    os._exit(0)
"""


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("fault", [None, errno.ENOSYS])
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
