"""What is shown during a wait: a bar for a person, and why numba is slow."""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

#: Work that ends sooner than this shows nothing.
_QUIET_SECONDS = 2.0
#: Names a file by which a notebook's kernel tells the command that started it that it is compiling.
COMPILING_VARIABLE = "SWITCHLIB_COMPILING"


class _Bar(tqdm):
    """tqdm would leave a thread behind, and its lock would fix how a program starts processes."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class Progress:
    """A bar on standard error, once the work has proved slow. Threads may share it.

    Without a `total`, only the time is shown. A log gets nothing. `options` go to tqdm.
    """

    def __init__(self, label: str, total: float | None = None, **options: Any) -> None:
        if total:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
        else:
            layout = "{desc} {elapsed}{postfix}"
        options = {"delay": _QUIET_SECONDS, "bar_format": layout} | options
        self._bar = _Bar(
            desc=label, total=total, disable=_is_hidden(), leave=False, miniters=0, **options
        )

    def advance(self, amount: float = 1) -> None:
        """Add to the work done, in the units of the total, which may be only an estimate."""
        left = (self._bar.total or 0) - self._bar.n
        self._bar.update(min(amount, left))

    def show(self, text: str) -> None:
        """Put a short text after the time, from the next `advance` on."""
        self._bar.set_postfix_str(text, refresh=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._bar.close()
        # numba wraps a Ctrl-C that comes while a kernel is returning an array.
        if isinstance(error, SystemError) and isinstance(error.__cause__, KeyboardInterrupt):
            raise error.__cause__ from None


def task_counter(label: str, tasks: int) -> Progress:
    """A count of finished tasks. None is quick, so the bar does not wait for the first."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}, {n} of {total}"
    return Progress(label, tasks, delay=0, mininterval=0, bar_format=layout)


_first_compilation = threading.Lock()  # taken once, and never released


def explain_compiling() -> None:
    """Say why nothing seems to happen, once in a process."""
    if not _first_compilation.acquire(blocking=False):
        return
    with suppress(OSError):  # a full disk is no reason to stop
        if flag := os.environ.get(COMPILING_VARIABLE):
            Path(flag).touch()
        elif not _is_silenced():
            message = (
                "Compiling for this machine, which takes up to 15 s. "
                "It happens once for each solver, if numba can save the result."
            )
            _Bar.write(message, file=sys.stderr)


def _is_silenced() -> bool:
    return os.environ.get("SWITCHLIB_PROGRESS") == "0" or sys.stderr is None  # as in pythonw


def _is_hidden() -> bool | None:
    """tqdm's ``disable``. With None it draws only on a terminal, which a notebook is not."""
    if _is_silenced():
        return True
    if "IPython" in sys.modules:
        shell = sys.modules["IPython"].get_ipython()
        if jupyter := getattr(shell, "kernel", None):
            is_attended = getattr(jupyter, "_allow_stdin", False)  # under papermill nobody answers
            return not is_attended
    return None
