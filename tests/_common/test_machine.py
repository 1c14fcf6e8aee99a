import os
import sys

import pytest

from switchlib._common import machine
from switchlib._common.files import write_tree


@pytest.fixture(autouse=True)
def host(monkeypatch, tmp_path):
    """64 cores, with control groups as a test lays them out in `tmp_path`."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    for name in ("SWITCHLIB_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def version_1(quota):
    return {"cpu/cpu.cfs_quota_us": b"%d\n" % quota, "cpu/cpu.cfs_period_us": b"100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        (b"0::/\n", {"cpu.max": b"200000 100000\n"}, 2),
        (b"0::/\n", {"cpu.max": b"250000 100000\n"}, 3),
        (b"0::/\n", {"cpu.max": b"10000 100000\n"}, 1),
        (b"0::/\n", {"cpu.max": b"9900000 100000\n"}, 64),
        (b"0::/\n", {"cpu.max": b"max 100000\n"}, 64),
        (b"0::/\n", {"cpu.max": b""}, 64),
        (b"0::/job/step\n", {"job/cpu.max": b"4000 1000", "job/step/cpu.max": b"max 1000"}, 4),
        (b"0::/job\n", {"other/cpu.max": b"4000 1000"}, 64),
        (b"5:cpuset:/\n4:cpu,cpuacct:/docker/a:b\n0::/\n", version_1(200_000), 2),
        (b"4:cpu:/\n", version_1(-1), 64),
        (None, {}, 64),
    ],
)
def test_a_container_uses_its_quota(tmp_path, groups, files, cores):
    write_tree(tmp_path, files | ({"cgroup": groups} if groups else {}))
    assert machine.thread_count() == cores
    assert machine.worker_count(None, 5) == min(cores, 5)
    assert machine.thread_count(100) == 100


def test_windows_takes_61_workers(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert [machine.worker_count(None, tasks) for tasks in (0, 7, 999)] == [1, 7, 61]


@pytest.mark.parametrize(
    ("soft", "hard", "workers", "raised"),
    [
        (256, 256, 7, []),
        (256, None, 12, [392]),
        (256, 300, 8, [300]),
        (40, 40, 1, []),
        (None, None, 12, []),
    ],
)
def test_the_limit_on_open_files_is_raised_or_kept_to(monkeypatch, soft, hard, workers, raised):
    resource, asked = pytest.importorskip("resource"), []
    limits = tuple(limit or resource.RLIM_INFINITY for limit in (soft, hard))
    monkeypatch.setattr(resource, "getrlimit", lambda _: limits)
    monkeypatch.setattr(resource, "setrlimit", lambda _, new: asked.append(new))
    assert machine.worker_count(12, 20) == workers
    assert asked == [(limit, limits[1]) for limit in raised]
