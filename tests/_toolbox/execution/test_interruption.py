"""Commands, kernels and Dask workers as real processes, stopped midway."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# A run notes its kernel in `signals`, and any but the first then waits to be let go.
WAITS = """
import os, pathlib, time
pathlib.Path(signals, f"{x}-{os.getpid()}").touch()
while x > 1 and not pathlib.Path(signals, "go").exists():
    time.sleep(0.05)
pathlib.Path("answer.txt").write_text(f"{x} {open(data_file).read()}")
"""


def wait_until(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


def kernels(x):
    return [int(path.name.partition("-")[2]) for path in Path("signals").glob(f"{x}-*")]


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def start(tmp_path, monkeypatch, write_notebook):
    """Start Python modules, and end them after the test."""
    monkeypatch.chdir(tmp_path)
    Path("signals").mkdir()
    Path("data.txt").write_text("measured")
    parameters = f"x = 2\ndata_file = '{tmp_path / 'data.txt'}'\nsignals = '{tmp_path / 'signals'}'"
    write_notebook(Path("book/a.ipynb"), WAITS, parameters=parameters)
    started = []

    def start(*arguments, cwd=tmp_path):
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", *arguments],
                cwd=cwd,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                env={**os.environ, "TMPDIR": str(tmp_path)},
                # A shell's background jobs ignore Ctrl-C, and nohup's a hang-up.
                preexec_fn=lambda: [
                    signal.signal(s, signal.SIG_DFL) for s in (signal.SIGINT, signal.SIGHUP)
                ],
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        print(process.args, process.communicate()[0], sep="\n")  # shown if the test failed


SWEEP = ("switchlib", "sweep", "book/a.ipynb", "--vary", "x=1,2,3", "--out", "out")


def answers():
    return [
        Path("out", run, "answer.txt").read_text() for run in pd.read_csv("out/results.csv").run
    ]


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_sweep_leaves_no_kernel_and_is_resumed(start, name):
    command = start(*SWEEP, "--jobs", "1")
    (kernel,) = wait_until(lambda: kernels(2))
    wait_until(Path("out/results.csv").exists)
    command.send_signal(getattr(signal, name))
    output, _ = command.communicate(timeout=60)

    assert command.returncode != 0
    assert "Traceback" not in output
    wait_until(lambda: has_ended(kernel))
    assert answers() == ["1 measured"]
    assert kernels(3) == []

    Path("signals/go").touch()
    command = start(*SWEEP)
    assert "2 to run, 1 already done." in (output := command.communicate(timeout=120)[0])
    assert "KeyboardInterrupt" not in output
    assert command.returncode == 0
    assert answers() == ["1 measured", "2 measured", "3 measured"]
    assert len(kernels(1)) == 1


def test_many_jobs_keep_within_a_low_limit_on_open_files(start):
    Path("signals/go").touch()
    limited = ["sh", "-c", 'ulimit -n 100 && exec "$@"', "sh", sys.executable, "-m"]
    subprocess.run([*limited, *SWEEP[:4], "x=1,2,3,4,5", "--out=out", "--jobs=5"], check=True)
    assert answers() == [f"{x} measured" for x in range(1, 6)]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_stopped_build_leaves_no_kernel(start, name):
    Path("_config.yml").write_text("title: A book")
    Path("_toc.yml").write_text("format: jb-book\nroot: book/a")
    command = start("switchlib", "build")
    (kernel,) = wait_until(lambda: kernels(2))
    command.send_signal(signal.Signals[name])
    assert command.communicate(timeout=60)[0].startswith("Stopped.")
    assert command.returncode == 130
    assert has_ended(kernel)


def test_dask_survives_a_killed_worker_and_needs_no_shared_files(start):
    distributed = pytest.importorskip("distributed")
    Path("cluster").mkdir()
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    found = Path("cluster/scheduler.json")
    start("dask", "scheduler", *local, "--port", "0", "--scheduler-file", found.name, cwd="cluster")
    wait_until(lambda: found.exists() and found.read_text().endswith("}"))
    address = json.loads(found.read_text())["address"]
    command = start(*SWEEP, "--scheduler", address)
    with distributed.Client(address, set_as_default=False) as client:
        # The sweep has read its inputs by the time that the scheduler knows of a task.
        wait_until(client.who_has)
    Path("data.txt").unlink()  # so the workers can have it only from the job
    worker = ("dask", "worker", address, *local, "--no-nanny", "--nthreads", "1")
    workers = {each.pid: each for each in (start(*worker, cwd="cluster") for _ in range(2))}

    (orphan,) = wait_until(lambda: kernels(2))
    workers[psutil.Process(orphan).ppid()].kill()
    wait_until(lambda: has_ended(orphan))
    Path("signals/go").touch()
    output, _ = command.communicate(timeout=120)

    assert command.returncode == 0, output
    assert answers() == ["1 measured", "2 measured", "3 measured"]
    assert len(kernels(2)) == 2

    Path("signals/go").unlink()
    Path("data.txt").write_text("measured")
    command = start(*SWEEP[:4], "x=4", "--out", "out", "--scheduler", address)
    (kernel,) = wait_until(lambda: kernels(4))
    command.send_signal(signal.SIGINT)
    assert "Traceback" not in command.communicate(timeout=60)[0]
    wait_until(lambda: has_ended(kernel))
