"""What travels to a Dask cluster. Real workers are stopped midway in test_interruption.py."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from nbformat.v4 import new_notebook

from switchlib._toolbox.execution.jobs import Job, Outcome
from switchlib._toolbox.execution.notebook import read_notebook
from switchlib._toolbox.execution.originals import Originals
from switchlib.runs._provenance import digest, versions

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("switchlib._toolbox.execution.cluster")


@pytest.fixture(scope="module")
def address():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as running:
        yield running.scheduler_address


def run(address, jobs):
    with cluster.executing_on(address, jobs, Originals()) as outcomes:
        return [outcome for _, outcome in sorted(outcomes)]


def test_each_input_file_is_sent_once(address, monkeypatch, tmp_path):
    def execute(job, parcels, threads, cancelled):
        files = {path.name: each.content for parcel in parcels for path, each in parcel.items()}
        return Outcome(job.notebook, [], {name: digest(files[name]) for name in ("shared", "own")})

    def submit(client, *task, **options):
        plain = [part for part in task if not isinstance(part, distributed.Future)]
        sent.append(len(distributed.protocol.pickle.dumps(plain)))
        return usual(client, *task, **options)

    sent, usual, shared = [], distributed.Client.submit, os.urandom(10_000_000)
    monkeypatch.setattr(cluster, "execute", execute)
    monkeypatch.setattr(distributed.Client, "submit", submit)
    (tmp_path / "work").mkdir()
    (tmp_path / "work/shared").write_bytes(shared)
    jobs = []
    for n in range(5):
        (tmp_path / str(n)).mkdir()
        (tmp_path / f"{n}/own").write_bytes(b"x" * n)
        jobs.append(Job(new_notebook(), {}, tmp_path / "work", (tmp_path / f"{n}/own",)))

    received = [outcome.files for outcome in run(address, jobs)]

    assert received == [{"shared": digest(shared), "own": digest(b"x" * n)} for n in range(5)]
    assert len(shared) < sum(sent) < 1.1 * len(shared)


def test_a_worker_is_sent_what_it_lacks(address, tmp_path, write_notebook):
    code = "import glob; print([open(name).read() for name in glob.glob('../data/*')])"
    source = write_notebook(tmp_path / "work/a.ipynb", code)
    (tmp_path / "data").mkdir()
    (tmp_path / "data/a.txt").write_text("measured")

    (outcome,) = run(address, [Job(read_notebook(source), {}, source.parent)])

    assert outcome.notebook.cells[-1].outputs[0].text == "['measured']\n"
    assert outcome.inputs["../data/a.txt"] == digest(b"measured")


def test_an_absolute_path_must_lead_to_the_same_file_there(address, monkeypatch, tmp_path):
    def execute(job, parcels, threads, cancelled):
        return Outcome(job.notebook, [], inputs={str(file): job.parameters["there"]})

    (file := tmp_path / "data.txt").write_text("here")
    monkeypatch.setattr(cluster, "execute", execute)
    found = [digest(b"here"), digest(b"other"), None]

    same, *others = run(address, [Job(new_notebook(), {"there": f}, tmp_path) for f in found])

    assert same.problems == []
    assert all(f"{file} differs on the worker" in each.problems[0].summary for each in others)


def test_a_worker_that_cannot_run_a_job_is_described_by_its_versions(
    address, monkeypatch, tmp_path
):
    def execute(job, parcels, threads, cancelled):
        raise ModuleNotFoundError("No module named 'switchlib._toolbox.execution'")

    older = versions() | {"switchlib": "0.0.1"}
    monkeypatch.setattr(cluster, "execute", execute)
    monkeypatch.setattr(distributed.Client, "run", lambda *_, **options: {"worker": older})

    ((problem,),) = (
        outcome.problems for outcome in run(address, [Job(new_notebook(), {}, tmp_path)])
    )

    assert f"A worker has switchlib 0.0.1 ({versions()['switchlib']} here)" in problem.summary
    assert "ModuleNotFoundError" in problem.summary


def test_a_worker_without_this_switchlib_can_unpack_a_task():
    # If it could not, it would die, and the sweep would wait for ever.
    from switchlib._toolbox.execution.cluster import _task

    message = distributed.protocol.pickle.dumps(_task(Job(new_notebook(), {}, Path())))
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
