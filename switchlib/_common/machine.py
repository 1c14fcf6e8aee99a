"""How much of this machine may be used: its cores, a container's share of them, and open files."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from switchlib._common.checks import whole_number

_OWN_GROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: A Jupyter kernel's sockets take up to 28 descriptors, and the command's own files a few more.
_FILES_PER_WORKER, _OWN_FILES = 30, 32
_MAX_ON_WINDOWS = 61  # processes in a `ProcessPoolExecutor`


def thread_count(threads: int | None = None) -> int:
    """`threads`, else SWITCHLIB_THREADS, else NUMBA_NUM_THREADS, else every core on offer."""
    if threads is not None:
        return whole_number("threads", threads)
    for variable in ("SWITCHLIB_THREADS", "NUMBA_NUM_THREADS"):
        if setting := os.environ.get(variable, "").strip():
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"{variable} must be a positive whole number, not {setting!r}.")
            return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


@cache
def _cpu_quota() -> float:
    """The cores' worth of time that Linux allows this process's control group, and those above it.

    A container sees all the cores of its host, and only this tells its share.
    """
    quota = math.inf
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # cgroup v2
                quota = min(quota, _lowest_quota(_CGROUPS, group, "cpu.max"))
            elif "cpu" in controllers.split(","):
                files = "cpu.cfs_quota_us", "cpu.cfs_period_us"
                quota = min(quota, _lowest_quota(_CGROUPS / "cpu", group, *files))
    return quota


def _lowest_quota(mount: Path, group: str, *files: str) -> float:
    """`files` hold a time and the period in which it may be used. No limit is "max", or -1."""
    own, quotas = Path(group.lstrip("/")), [math.inf]
    for folder in (own, *own.parents):  # in a container, only the last may exist
        with suppress(OSError, ValueError):
            time, period = b" ".join((mount / folder / name).read_bytes() for name in files).split()
            quotas.append(int(time) / int(period))
    return min(quota for quota in quotas if quota > 0)


def worker_count(cores: int | None, tasks: int) -> int:
    """How many processes a build, a sweep or a table of fits may run at once."""
    wanted = min(thread_count(cores), tasks)
    if sys.platform == "win32":
        return max(1, min(wanted, _MAX_ON_WINDOWS))
    files = _allow_files(_OWN_FILES + wanted * _FILES_PER_WORKER)
    return max(1, (files - _OWN_FILES) // _FILES_PER_WORKER)


def _allow_files(needed: int) -> int:
    """Raise the limit on open files, which is 256 on macOS, and return how many of `needed` fit."""
    import resource  # which Windows lacks

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    now, highest = (needed if n == resource.RLIM_INFINITY else min(n, needed) for n in limits)
    if now < highest:
        with suppress(OSError, ValueError):  # the system may have a lower ceiling of its own
            resource.setrlimit(resource.RLIMIT_NOFILE, (highest, limits[1]))
            return highest
    return now
