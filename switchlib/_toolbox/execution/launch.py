"""Start a Jupyter kernel, and log the files that it uses.

This file is run as a script, and imports nothing from switchlib. Its first argument is the folder
that holds the run's mirror, in which the run may do anything.
"""

import ctypes
import errno
import gc
import json
import os
import re
import signal
import site
import sqlite3
import sys
import sysconfig
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h
_BYTECODE = re.compile(r"__pycache__.(\w+)\..*\.pyc$")

# `FileLog.start` replaces these three. The log itself uses the originals, which leave no trace.
_stat = os.stat
_lstat = os.lstat
_connect = sqlite3.connect


def _folders(*names: str) -> tuple[str, ...]:
    """The text with which the paths in each of these folders begin."""
    return tuple(f"{Path(os.path.expandvars(name)).expanduser()}{os.sep}" for name in names)


_PREFIXES = ("", "/usr", sys.prefix, sys.base_prefix)
_CACHE_HOMES = ("~/.cache", "$XDG_CACHE_HOME", "~/Library/Caches")
#: Any library may replace its files here.
_CACHES = _folders(*_CACHE_HOMES)
#: Programs' own files, which are no data of the user's.
_SOFTWARE = _folders(
    *(f"{prefix}/{part}" for prefix in _PREFIXES for part in ("bin", "etc", "lib", "share")),
    *(f"{home}/{program}" for home in _CACHE_HOMES for program in ("matplotlib", "numba")),
    *(f"/dev/{device}" for device in ("null", "stdout", "stderr", "tty", "pts", "ptmx")),
    "/proc",
    "/sys",
    "~/.matplotlib",
    "~/.config/matplotlib",
    "$MPLCONFIGDIR",
    "$NUMBA_CACHE_DIR",
    "$TMPDIR",
    site.getusersitepackages(),
    *site.getsitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[2]),  # switchlib, which has a fingerprint of its own
)


class FileLog:
    """Writes a line ``[verb, path]`` for each thing that Python does to a file.

    The verbs are ``read`` a file or ask about it, ``replace`` its content, ``append`` to it,
    ``list``, ``mkdir``, and ``spawn`` a program. Outside the mirror there are also ``create`` a
    file, and ``harm`` one of the user's, which is stopped.
    """

    def __init__(self, mirror: str) -> None:
        self._mirror = mirror + os.sep
        self._working_folder = Path.cwd()
        # Unbuffered, so that the lines outlast a crash, and those of forks do not mingle.
        self._file = Path(f"{mirror}.log").open("ab", buffering=0)  # noqa: SIM115
        self._original_ctimes = json.loads(Path(f"{mirror}.json").read_bytes())
        self._noted: set[tuple[str, str]] = set()
        self._met_stand_in = False  # if so, the run lacks a file, and will be started again
        self._made_link = False

    def start(self) -> None:
        sys.addaudithook(self._on_event)
        # These raise no audit event. Path.exists() and its kind all go through them.
        for name in ("stat", "lstat", "access"):
            setattr(os, name, partial(self._ask, getattr(os, name)))
        os.supports_follow_symlinks.add(os.stat)  # shutil looks for the function in this set
        sqlite3.connect = sqlite3.dbapi2.connect = self._open_database

    def _ask(self, function: Callable[..., Any], path: Any, *mode: int, **options: Any) -> Any:
        """Log a question about a file, and let `function` answer it."""
        self._note("read", path)
        answer = function(path, *mode, **options)
        original_ctime = self._original_ctimes.get(self._users_path(path))
        if original_ctime and isinstance(answer, os.stat_result):
            # Notebooks often find the newest file by its ctime, so a copy reports its original's.
            # A stat_result cannot be changed, so it is built anew from its parts, as pickle does.
            _, (numbered, named) = cast(Any, answer.__reduce__())
            named["st_ctime"] = max(original_ctime, answer.st_mtime)
            return os.stat_result(numbered, named)
        return answer

    def _open_database(self, *arguments: Any, **options: Any) -> Any:
        """SQLite opens its own files. One of the user's outside the mirror may only be read."""
        connection = _connect(*arguments, **options)
        _, _, path = connection.execute("PRAGMA database_list").fetchone()
        if not path:  # it is in memory
            return connection
        self._note("read", path)
        if self._is_outside(path):
            if _stat(path).st_size == 0:  # to connect has just made the file
                self._note("create", path)
            if ("create", path) not in self._noted:
                connection.execute("PRAGMA query_only = ON")
        return connection

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Python calls this before each action that it audits. An error here stops the action."""
        match event:
            case "open":
                name, _, flags = arguments
                if not isinstance(name, int):  # a number stands for a file that is open already
                    self._on_open(os.fsdecode(name), flags)
            case "os.listdir" | "os.scandir":
                (folder,) = arguments
                caller = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
                if not caller.startswith("importlib"):  # any import lists the working folder
                    self._note("list", folder or ".")
            case "os.system" | "os.forkpty" | "subprocess.Popen":
                if self._note("spawn", self._working_folder):
                    # From here on, the folder's access time shows whether a program listed it.
                    modified = _stat(self._working_folder).st_mtime_ns
                    os.utime(self._working_folder, ns=(0, modified))
            case "os.mkdir":
                folder = arguments[0]
                self._note("mkdir", folder)
                self._protect(folder, replacing=False)
            case "os.symlink":
                self._made_link = True
            case "os.remove" | "os.truncate" | "shutil.rmtree":
                self._protect(name=arguments[0], replacing=True)
            case "os.rename":
                source, target = arguments[:2]
                self._protect(source, replacing=True)
                self._protect(target, replacing=True)
                self._note("replace", target)

    def _on_open(self, name: str, flags: int) -> None:
        if self._made_link:  # a link of the run's own may lead out of the mirror
            name = os.path.realpath(name)
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._protect(name, replacing=not flags & os.O_APPEND)
        if flags & os.O_APPEND:
            self._note("append", name)
        if flags & (os.O_TRUNC | os.O_EXCL):
            self._note("replace", name)
        elif not flags & os.O_WRONLY:
            # A module counts by its source, though an import may open only its bytecode.
            self._note("read", _BYTECODE.sub(r"\1.py", name))

    def _protect(self, name: Any, replacing: bool) -> None:
        """Outside the mirror, a run may replace only the files that it has created."""
        if not self._is_outside(name):
            return
        if self._met_stand_in:
            raise PermissionError("This run lacked a file, so what it would write may be wrong.")
        path = self._users_path(name)
        is_new = _error_at(path, _lstat) is not None
        if is_new:
            self._note("create", path)
        elif replacing and ("create", path) not in self._noted:
            self._note("harm", path)
            raise PermissionError(f"A run may not replace or delete {path}.")

    def _note(self, verb: str, name: Any) -> bool:
        """Log an action, and say whether it is a new one."""
        path = self._users_path(name)
        if not path or (verb, path) in self._noted:
            return False
        self._noted.add((verb, path))
        self._file.write(json.dumps([verb, path]).encode() + b"\n")
        if _error_at(path, _stat) == errno.ELOOP:  # a stand-in is a link to itself
            self._met_stand_in = True
        return True

    def _is_outside(self, name: Any) -> bool:
        """Whether this is a path of the user's, outside both the mirror and the caches."""
        path = self._users_path(name)
        return bool(path) and not path.startswith((self._mirror, *_CACHES))

    def _users_path(self, name: Any) -> str:
        """The absolute path, or nothing for a file that is open already or is a program's own."""
        if isinstance(name, int):
            return ""
        path = os.path.abspath(os.fsdecode(name))  # noqa: PTH100 (Path.resolve would follow links)
        is_software = (path + os.sep).startswith(_SOFTWARE)
        if "__pycache__" in path or (is_software and not path.startswith(self._mirror)):
            return ""
        return path


def _error_at(path: str, stat: Callable[[str], object]) -> int | None:
    """The number of the error that `stat` gives for this path, if it gives one."""
    try:
        stat(path)
    except OSError as error:
        return error.errno
    return None


if __name__ == "__main__":
    del sys.path[0]  # this folder; IPython puts the notebook's in its place
    log = FileLog(sys.argv.pop(1))
    if sys.platform == "linux":
        # ipykernel also watches its parent, but cannot while compiled code holds the interpreter.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # Most of a short run is imports, in which the garbage collector runs often and frees nothing.
    gc.set_threshold(100_000)

    from ipykernel.kernelapp import IPKernelApp  # slow, and quicker with that threshold

    kernel = IPKernelApp.instance()
    kernel.initialize()
    log.start()
    kernel.start()
    gc.freeze()  # spares the exit a search of every object for cycles
