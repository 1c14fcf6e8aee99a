"""Execute jobs on a Dask cluster. Everything travels in messages, so no folder is shared."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from itertools import islice

from distributed import Client, Future, as_completed, get_worker
from tqdm import tqdm

from switchlib.runs._execution import Job, Outcome, Outcomes, execute
from switchlib.runs._files import differences, versions

_BACKLOG = 1000  # jobs at the scheduler at once: enough for a large cluster, and light to hold


@contextmanager
def executing_on(address: str, jobs: Sequence[Job]) -> Iterator[Outcomes]:
    """As `executing`. The scheduler gives the job of a worker that dies to another."""
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # we report its failures
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address} ({error}).") from None
    with client:
        if not client.nthreads():
            tqdm.write("The scheduler has no workers yet. Waiting for them.")
        yield _outcomes(client, jobs)


def _outcomes(client: Client, jobs: Sequence[Job]) -> Outcomes:
    waiting = enumerate(jobs)
    positions: dict[Future, int] = {}
    finished = as_completed(loop=client.loop)

    @cache
    def upload(content: bytes) -> Future:
        # A task, since scattered data would be lost with the worker that holds it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # once, and on purpose
            return client.submit(bytes, content, pure=False)

    def submit(number: int) -> None:
        for position, job in islice(waiting, number):
            future = client.submit(_task(job), *map(upload, job.files.values()), pure=False)
            positions[future] = position
            finished.add(future)

    submit(_BACKLOG)
    for future in finished:
        position = positions.pop(future)
        try:
            outcome = future.result()
        except CancelledError:
            raise ValueError(
                "The scheduler was lost. The same command runs what is left."
            ) from None
        except Exception as error:  # whatever befell a worker must not stop the other runs
            reason = f"{_other_versions(client)}On the cluster: {type(error).__name__}: {error}"
            outcome = Outcome.failure(jobs[position], reason)
        future.release()
        yield position, outcome
        submit(1)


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
    """A function that runs `job`, given the contents of its files.

    A worker dies of a message that it cannot unpickle, as one with another switchlib would. So
    the message names nothing of ours: a nested function travels as code, and the job as bytes.
    """
    packed = pickle.dumps((replace(job, files={}), list(job.files)))

    def notebook(*contents: bytes) -> "Outcome":  # in quotes, or the class would travel too
        from switchlib.runs._execution.cluster import execute_packed

        return execute_packed(packed, contents)

    return notebook


def execute_packed(packed: bytes, contents: Sequence[bytes]) -> Outcome:
    """The worker's side of `_task`."""
    job, names = pickle.loads(packed)
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    files = dict(zip(names, contents, strict=True))
    # Dask marks a task as cancelled when its client has gone, but does not stop it.
    return execute(replace(job, files=files), 1, lambda: task.state == "cancelled")
