"""What is shown during a wait: a bar for a person, a few lines for a log, and why numba is slow."""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

#: Work that ends sooner than this shows nothing, and nor does work that is by then this far along.
_QUIET_SECONDS, _NEARLY_DONE = 2.0, 0.95
#: A log gets a line whenever the time has grown by this factor: four in a minute, ten in a day.
_LOG_SPACING = 3
#: Names a file by which a notebook's kernel tells the command that started it that it is compiling.
COMPILING_VARIABLE = "SWITCHLIB_COMPILING"

_under_way: list["Progress"] = []  # the outermost first


class Progress:
    """Progress on standard error, once the work has proved slow. Threads may share it.

    tqdm's own ``delay`` hides a bar but still makes it, which costs every short call an import, a
    lock between processes and a thread that stays. Without a `total`, only the time is shown.
    """

    def __init__(self, label: str, total: float | None = None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._started, self._due = time.monotonic(), _QUIET_SECONDS
        self._bar: Any = None
        self._note = ""
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        _under_way.append(self)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        _under_way.remove(self)
        if self._bar is not None:
            self._bar.close()
        # numba wraps a Ctrl-C that comes while a kernel is returning an array.
        if isinstance(error, SystemError) and isinstance(error.__cause__, KeyboardInterrupt):
            raise error.__cause__ from None

    def advance(self, amount: float) -> None:
        """Add to the work done, in the units of the total."""
        with self._lock:
            self._done = min(self._done + amount, self._total or 0.0)
            if self._bar is not None:
                self._bar.set_postfix_str(self._note, refresh=False)
                self._bar.update(self._done - self._bar.n)
            elif (elapsed := time.monotonic() - self._started) >= self._due:
                self._due = max(_LOG_SPACING * elapsed, _QUIET_SECONDS)
                if not _is_silenced() and self._done <= _NEARLY_DONE * (self._total or 0.0):
                    self._report(elapsed)

    def show(self, text: str) -> None:
        """Put a short text after the time, from the next `advance` on."""
        self._note = text

    def _report(self, elapsed: float) -> None:
        """Open the bar, or write a line. In a log, the parts of a longer task write none."""
        if _is_interactive():
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}" if self._total else "{desc} {elapsed}"
            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                bar_format=layout + "{postfix}",
                postfix=self._note,
                leave=False,
                miniters=0,
            )
        elif _under_way[:1] in ([], [self]):
            share = f"{self._done / self._total:.0%}" if self._total else "under way"
            _say(f"{self._label}: {self._note or share} after {elapsed:.0f} s")


class TaskCounter(Progress):
    """A count of finished tasks. None is quick, so the bar does not wait for the first."""

    def __enter__(self) -> Self:
        if self._total and _is_interactive():
            self._due = 0.0
            self.advance(0)
        return super().__enter__()

    def advance(self, amount: float = 1) -> None:
        self.show(f"{self._done + amount:.0f} of {self._total}")
        super().advance(amount)
        if self._bar is not None:
            self._bar.refresh()  # tqdm skips a step that follows another closely


_first_compilation = threading.Lock()  # taken once, and never released


def explain_compiling() -> None:
    """Say why nothing seems to happen, once in a process."""
    if not _first_compilation.acquire(blocking=False):
        return
    if flag := os.environ.get(COMPILING_VARIABLE):
        with suppress(OSError):
            Path(flag).touch()
    elif not _is_silenced():
        _say(
            "Compiling for this machine, which takes up to 15 s. "
            "It happens once for each solver, if numba can save the result."
        )


def _is_silenced() -> bool:
    return os.environ.get("SWITCHLIB_PROGRESS") == "0" or sys.stderr is None  # as in pythonw


def _is_interactive() -> bool:
    """Whether standard error goes to a terminal or a live notebook, where a bar can be redrawn."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if jupyter := getattr(shell, "kernel", None):
        return getattr(jupyter, "_allow_stdin", False)  # papermill has nobody to answer input()
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _say(line: str) -> None:
    from tqdm import tqdm

    with suppress(OSError):  # a log on a full disk is no reason to stop
        tqdm.write(line, file=sys.stderr)
        sys.stderr.flush()
