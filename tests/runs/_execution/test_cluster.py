"""What travels to a Dask cluster. Real workers are stopped midway in test_interruption.py."""

import os
import subprocess
import sys

import pytest
from nbformat.v4 import new_notebook

from switchlib.runs._execution import Job, Outcome
from switchlib.runs._files import digest, versions

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("switchlib.runs._execution.cluster")


@pytest.fixture(scope="module")
def address():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as running:
        yield running.scheduler_address


def run(address, jobs):
    with cluster.executing_on(address, jobs) as outcomes:
        return [outcome for _, outcome in sorted(outcomes)]


def test_each_input_file_is_sent_once(address, monkeypatch):
    def execute(job, threads, cancelled):
        return Outcome(job.notebook, [], {name: digest(data) for name, data in job.files.items()})

    def submit(client, *task, **options):
        plain = [part for part in task if not isinstance(part, distributed.Future)]
        sent.append(len(distributed.protocol.pickle.dumps(plain)))
        return usual(client, *task, **options)

    sent, usual, shared = [], distributed.Client.submit, os.urandom(1_000_000)
    monkeypatch.setattr(cluster, "execute", execute)
    monkeypatch.setattr(distributed.Client, "submit", submit)
    jobs = [Job(new_notebook(), {}, {"shared": shared, "own": b"x" * n}) for n in range(5)]

    received = [outcome.files for outcome in run(address, jobs)]

    assert received == [{name: digest(data) for name, data in job.files.items()} for job in jobs]
    assert len(shared) < sum(sent) < 1.1 * len(shared)


def test_a_worker_that_cannot_run_a_job_is_described_by_its_versions(address, monkeypatch):
    def execute(job, threads, cancelled):
        raise ModuleNotFoundError("No module named 'switchlib.runs._execution'")

    older = versions() | {"switchlib": "0.0.1"}
    monkeypatch.setattr(cluster, "execute", execute)
    monkeypatch.setattr(distributed.Client, "run", lambda *_, **options: {"worker": older})

    ((problem,),) = (outcome.problems for outcome in run(address, [Job(new_notebook(), {})]))

    assert f"A worker has switchlib 0.0.1 ({versions()['switchlib']} here)" in problem.summary
    assert "ModuleNotFoundError" in problem.summary


def test_a_worker_without_this_switchlib_can_unpack_a_task():
    # If it could not, it would die, and the sweep would wait for ever.
    from switchlib.runs._execution.cluster import _task

    message = distributed.protocol.pickle.dumps(_task(Job(new_notebook(), {})))
    worker = """
import pickle, sys
sys.modules["switchlib"] = None
task = pickle.loads(sys.stdin.buffer.read())
try:
    task()
except ImportError as error:
    print(error)
"""
    assert b"switchlib" in subprocess.check_output([sys.executable, "-c", worker], input=message)
