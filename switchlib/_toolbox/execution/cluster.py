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
    waiting = deque(enumerate(jobs))
    running: dict[Future, tuple[int, Job]] = {}
    finished = as_completed(loop=client.loop)

    @cache
    def upload(order: Order) -> Future:
        # A task, since scattered data would be lost with the worker that holds it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # once, and on purpose
            return client.submit(bytes, pickle.dumps(originals.parcel(order)), pure=False)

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
            continue
        future = next(finished)
        position, job = running.pop(future)
        try:
            outcome = future.result()
            if again := with_what_it_lacked(job, outcome, originals):
                waiting.appendleft((position, again))
                continue
            _require_same_files(outcome, originals)
        except CancelledError:
            raise ValueError(
                "The scheduler was lost. The same command runs what is left."
            ) from None
        except Exception as error:  # whatever befell a worker must not stop the other runs
            reason = f"{_other_versions(client)}On the cluster: {type(error).__name__}: {error}"
            outcome = Outcome.failure(job, reason)
        yield position, outcome


def _require_same_files(outcome: Outcome, originals: Originals) -> None:
    """An absolute path is read on the worker, and may lead to another file there than here."""
    for name, there in outcome.inputs.items():
        if not Path(name).is_absolute() or there == UNSETTLED:
            continue
        if originals.fingerprint(Path(name)) not in (there, None):
            raise ValueError(f"{name} differs on the worker. Use a relative path, which is sent.")


def _other_versions(client: Client) -> str:
    """Say which software differs on the cluster. Another switchlib may not even unpack a job."""
    found = {}
    with suppress(Exception):  # this only explains a failure, and must not cause one
        found["A worker"] = list(client.run(versions, on_error="ignore").values())
        found["The scheduler"] = [client.run_on_scheduler(versions)]
    ours = versions()
    sentences = {
        f"{who} has {listed}. ": None
        for who, each in found.items()
        for theirs in each
        if (listed := differences(theirs, ours, "here"))
    }
    return "".join(sentences)


def _task(job: Job) -> Callable[..., Outcome]:
    """A function that runs `job`, given its parcels of files.

    A worker dies of a message that it cannot unpickle, as one with another switchlib would. So
    the message names nothing of ours: a nested function travels as code, and the rest as bytes.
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
    files = list(map(pickle.loads, parcels))
    # Dask marks a task as cancelled when its client has gone, but does not stop it.
    return execute(pickle.loads(job), files, 1, lambda: task.state == "cancelled")
