"""Start a Jupyter kernel, and log the files that it uses.

This file is run as a script, and imports nothing from switchlib. Its first argument is the folder
that holds the run's mirror, in which the run may do anything.
"""

import ctypes
import gc
import json
import os
import re
import signal
import site
import sys
import sysconfig
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h

_PREFIXES = ("", "/usr", sys.prefix, sys.base_prefix)
#: Where programs keep their code, settings and caches, which are no data of the user's.
_SOFTWARE = (
    *(f"{prefix}/{part}" for prefix in _PREFIXES for part in ("bin", "etc", "lib", "share")),
    *("/dev/null", "/dev/stdout", "/dev/stderr", "/dev/tty", "/dev/pts", "/dev/ptmx"),
    *("/proc", "/sys", "~/.cache", "~/.config", "~/.matplotlib", "~/Library/Caches"),
    *("$XDG_CACHE_HOME", "$MPLCONFIGDIR", "$NUMBA_CACHE_DIR", "$TMPDIR"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[2]),  # switchlib, which has a fingerprint of its own
)
_BYTECODE = re.compile(r"__pycache__.(\w+)\..*\.pyc$")


class FileLog:
    """Writes a line ``[verb, path]`` for each thing that Python does to a file.

    The verbs are ``open`` to read a file, ``stat`` to ask about it, ``replace`` its content,
    ``append`` to it, ``list``, ``mkdir``, and ``harm`` what is the user's, which is stopped.
    """

    def __init__(self, mirror: str) -> None:
        self._mirror = mirror + os.sep
        # Unbuffered, so that the lines outlast a crash, and those of forks do not mingle.
        self._file = Path(f"{mirror}.log").open("ab", buffering=0)  # noqa: SIM115
        software = (Path(os.path.expandvars(folder)).expanduser() for folder in _SOFTWARE)
        self._software = tuple(f"{folder}{os.sep}" for folder in software)
        self._made: set[str] = set()
        self._noted: set[tuple[str, str]] = set()
        self._stat = os.stat

    def start(self) -> None:
        sys.addaudithook(self._on_event)
        # Path.exists() and its kind raise no audit event, but all go through os.stat.
        os.stat = self._on_stat
        os.supports_follow_symlinks.add(os.stat)  # which shutil asks

    def _on_stat(self, path: Any, **options: Any) -> os.stat_result:
        self._note("stat", path)
        return self._stat(path, **options)

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        match event:
            case "open":
                self._on_open(arguments[0], flags=arguments[2])
            case "sqlite3.connect":
                self._note("open", arguments[0])
            case "os.listdir" | "os.scandir":
                caller = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
                if not caller.startswith("importlib"):  # any import lists the working folder
                    self._note("list", arguments[0] or ".")
            case "os.system" | "os.forkpty" | "subprocess.Popen":
                self._note("list", ".")  # as another program may, unseen
            case "os.mkdir":
                self._note("mkdir", arguments[0])
                if not os.path.lexists(arguments[0]):
                    self._made.add(self._users_path(arguments[0]))
            case "os.remove" | "os.truncate" | "shutil.rmtree":
                self._protect(arguments[0])
            case "os.rename":
                self._protect(arguments[0])
                self._protect(arguments[1])
                self._note("replace", arguments[1])

    def _on_open(self, name: Any, flags: int) -> None:
        if flags & os.O_APPEND:
            self._note("append", name)
        elif flags & (os.O_WRONLY | os.O_RDWR):
            self._protect(name)
        if flags & (os.O_TRUNC | os.O_EXCL):
            self._note("replace", name)
        elif not flags & os.O_WRONLY and not isinstance(name, int):
            # A module counts by its source, though an import may open only its bytecode.
            self._note("open", _BYTECODE.sub(r"\1.py", os.fsdecode(name)))

    def _protect(self, name: Any) -> None:
        """Stop a change to a file outside the mirror, unless this run made it."""
        path = self._users_path(name)
        if not path or path.startswith(self._mirror):
            return
        if not os.path.lexists(path):
            self._made.add(path)
        elif path not in self._made:
            self._note("harm", path)
            raise PermissionError(f"A run may not replace or delete {path}.")

    def _note(self, verb: str, name: Any) -> None:
        path = self._users_path(name)
        if path and (verb, path) not in self._noted:
            self._noted.add((verb, path))
            self._file.write(json.dumps([verb, path]).encode() + b"\n")

    def _users_path(self, name: Any) -> str:
        """The absolute path, or nothing for a file that is open already or is a program's own."""
        if isinstance(name, int):
            return ""
        path = os.path.abspath(os.fsdecode(name))  # noqa: PTH100 (which would follow links)
        is_software = (path + os.sep).startswith(self._software)
        if "__pycache__" in path or (is_software and not path.startswith(self._mirror)):
            return ""
        return path


if __name__ == "__main__":
    del sys.path[0]  # this folder; IPython puts the notebook's in its place
    log = FileLog(sys.argv.pop(1))
    if sys.platform == "linux":
        # ipykernel also watches its parent, but cannot while compiled code holds the interpreter.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # Most of a short run is imports, during which the default collects often and frees nothing.
    gc.set_threshold(100_000)

    from ipykernel.kernelapp import IPKernelApp

    kernel = IPKernelApp.instance()
    kernel.initialize()
    log.start()
    kernel.start()
    gc.freeze()  # spares the exit a search of every object for cycles
