"""Execute jobs on a Dask cluster. Everything travels in messages, so no folder is shared."""

import logging
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from distributed import Client, Future, as_completed, get_worker
from tqdm import tqdm

from switchlib._toolbox.execution.fingerprints import differences
from switchlib._toolbox.execution.jobs import Job, Outcome, Outcomes, execute, with_what_it_lacked
from switchlib._toolbox.execution.originals import UNSETTLED, Order, Originals
from switchlib.runs._provenance import versions

_BACKLOG = 1000  # jobs at the scheduler at once: enough for a large cluster, and light to hold


@contextmanager
def executing_on(address: str, jobs: Sequence[Job], originals: Originals) -> Iterator[Outcomes]:
    """As `executing`. The scheduler gives the job of a worker that dies to another."""
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # we report its failures
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        if not client.nthreads():
            tqdm.write("The scheduler has no workers yet. Waiting for them.")
        yield _outcomes(client, jobs, originals)


def _outcomes(client: Client, jobs: Sequence[Job], originals: Originals) -> Outcomes:
    """Keep the scheduler supplied with jobs, and yield their outcomes as they arrive."""
    waiting = deque(enumerate(jobs))
    running: dict[Future, tuple[int, Job]] = {}
    finished = as_completed(loop=client.loop)

    @cache
    def upload(order: Order) -> Future:
        """Send a parcel of files to the cluster, once for all the jobs that need it."""
        packed = pickle.dumps(originals.parcel(order))
        # It goes as a task, which the scheduler can repeat. Data sent by `Client.scatter` would be
        # lost with the worker that holds it. Dask warns of so large a task.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(bytes, packed, pure=False)

    while waiting or running:
        if waiting and len(running) < _BACKLOG:
            position, job = waiting.popleft()
            try:
                orders = originals.orders(job.folder, job.needs)
            except ValueError as error:
                yield position, Outcome.failure(job, str(error))
                continue
            future = client.submit(_task(job), *map(upload, orders), pure=False)
            running[future] = position, job
            finished.add(future)
        else:
            future = next(finished)
            position, job = running.pop(future)
            received = _receive(client, future, job, originals)
            if isinstance(received, Job):
                waiting.appendleft((position, received))
            else:
                yield position, received


def _receive(client: Client, future: Future, job: Job, originals: Originals) -> Outcome | Job:
    """The outcome of a finished job or, if it lacked files, the job to start in its place."""
    try:
        outcome = future.result()
        if again := with_what_it_lacked(job, outcome, originals):
            return again
        _require_same_files(outcome, originals)
    except CancelledError:
        raise ValueError("The scheduler was lost. The same command runs what is left.") from None
    except Exception as error:  # whatever befell a worker must not stop the other runs
        reason = f"{_other_versions(client)}On the cluster: {type(error).__name__}: {error}"
        return Outcome.failure(job, reason)
    return outcome


def _require_same_files(outcome: Outcome, originals: Originals) -> None:
    """An absolute path is read on the worker, and may lead to another file there than here."""
    for name, there in outcome.inputs.items():
        if not Path(name).is_absolute() or there == UNSETTLED:
            continue
        here = originals.fingerprint(Path(name))
        if here is not None and here != there:
            raise ValueError(f"{name} differs on the worker. Use a relative path, which is sent.")


def _other_versions(client: Client) -> str:
    """Say which software differs on the cluster. Another switchlib may not even unpack a job."""
    machines = []
    with suppress(Exception):  # this only explains a failure, and must not cause one
        for theirs in client.run(versions, on_error="ignore").values():
            machines.append(("A worker", theirs))
        machines.append(("The scheduler", client.run_on_scheduler(versions)))
    ours = versions()
    sentences = []
    for machine, theirs in machines:
        if listed := differences(theirs, ours, "here"):
            sentences.append(f"{machine} has {listed}. ")
    return "".join(dict.fromkeys(sentences))  # many workers give the same sentence


def _task(job: Job) -> Callable[..., Outcome]:
    """A function that runs `job`, given its parcels of files.

    A worker dies of a message that it cannot unpickle, as one with another switchlib would. So
    the message names nothing of ours: a nested function travels as code, and the rest as bytes.
    Our names are looked up only when that function runs, where an error fails just the one job.
    """
    packed = pickle.dumps(job)

    def notebook(*parcels: bytes) -> "Outcome":  # in quotes, or the class would travel too
        from switchlib._toolbox.execution.cluster import execute_packed

        return execute_packed(packed, parcels)

    return notebook


def execute_packed(job: bytes, parcels: Sequence[bytes]) -> Outcome:
    """The worker's side of `_task`."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    files = [pickle.loads(parcel) for parcel in parcels]
    # Dask marks a task as cancelled when its client has gone, but does not stop it.
    return execute(pickle.loads(job), files, threads=1, cancelled=lambda: task.state == "cancelled")
