"""How many notebooks a build or a sweep may run at once."""

import sys
from contextlib import suppress

from switchlib._numerics.threads import thread_count

#: A Jupyter kernel's sockets take up to 28 descriptors, and the command's own files a few more.
_FILES_PER_WORKER = 30
_OWN_FILES = 32


def worker_count(cores: int | None, tasks: int) -> int:
    """One for each core, as far as the limit on open files allows."""
    workers = min(thread_count(cores), tasks)
    if sys.platform != "win32":
        files = _allow_files(_OWN_FILES + workers * _FILES_PER_WORKER)
        workers = (files - _OWN_FILES) // _FILES_PER_WORKER
    return max(1, workers)


def _allow_files(needed: int) -> int:
    """Raise the limit on open files, which is 256 on macOS, and return how many of `needed` fit."""
    import resource  # which Windows lacks

    def within(limit: int) -> int:
        if limit == resource.RLIM_INFINITY:
            return needed
        return min(limit, needed)

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if within(soft) < within(hard):
        with suppress(OSError, ValueError):  # the system may have a lower ceiling of its own
            resource.setrlimit(resource.RLIMIT_NOFILE, (within(hard), hard))
            return within(hard)
    return within(soft)
