"""Run a notebook among copies of the user's files, and again if it lacked one of them."""

import copy
import logging
import threading
import time
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from jupyter_core.utils import ensure_event_loop
from nbclient.util import run_sync
from nbformat import NotebookNode

from switchlib._numerics.threads import side_by_side, thread_count
from switchlib._toolbox.execution.fingerprints import differences
from switchlib._toolbox.execution.kernel import JupyterKernel
from switchlib._toolbox.execution.mirror import FileUse, Mirror
from switchlib._toolbox.execution.notebook import Problem, find_problems, with_parameters
from switchlib._toolbox.execution.originals import Inputs, Originals, Parcel
from switchlib._toolbox.execution.workers import worker_count
from switchlib.runs._provenance import versions

_MAX_RESTARTS = 10  # of one run, each with the files that the last start lacked


@dataclass(frozen=True)
class Job:
    """A run that is still to do."""

    notebook: NotebookNode
    parameters: Mapping[str, object]
    folder: Path  # the notebook's own, where Jupyter would run it; absolute, and without links
    needs: tuple[Path, ...] = ()  # other files and folders, as far as they are known
    timeout: float | None = None
    versions: Mapping[str, str] = field(default_factory=dict)  # if given, switchlib must match
    restarts: int = 0  # how often it has been started before, and lacked a file


@dataclass(frozen=True)
class Outcome:
    """A notebook, executed as far as it got, and the files that it made or changed."""

    notebook: NotebookNode
    problems: list[Problem]
    files: dict[str, bytes] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    inputs: Inputs = field(default_factory=dict)
    lacking: Sequence[Path] = ()  # files of the user's that it reached for, and was not given

    @classmethod
    def failure(cls, job: Job, reason: str) -> Self:
        """The outcome of a job that gave nothing back."""
        return cls(job.notebook, [Problem("failed", reason)])


Outcomes = Iterator[tuple[int, Outcome]]  # with each job's position, in order of finishing


def executing(
    jobs: Sequence[Job], originals: Originals, cores: int | None = None
) -> AbstractContextManager[Outcomes]:
    """Start the jobs on this machine.

    A failed job does not stop the others. Leaving the block, by Ctrl-C too, ends every kernel.
    """
    workers = worker_count(cores, len(jobs))
    threads = thread_count(cores) // workers
    stop = threading.Event()

    def finish(job: Job) -> Outcome:
        try:
            while True:
                orders = originals.orders(job.folder, job.needs)
                parcels = [originals.parcel(order) for order in orders]
                outcome = execute(job, parcels, threads, cancelled=stop.is_set)
                if stop.is_set():
                    return outcome
                again = with_what_it_lacked(job, outcome, originals)
                if again is None:
                    return outcome
                job = again
        except Exception as error:  # whatever befell one run must not stop the others
            return Outcome.failure(job, f"{type(error).__name__}: {error}")

    # Threads suffice, as the work is done in the kernels, which are processes of their own.
    calls = (partial(finish, job) for job in jobs)
    return side_by_side(calls, workers, stop)


def with_what_it_lacked(job: Job, outcome: Outcome, originals: Originals) -> Job | None:
    """The job to start in place of one that lacked files, or None if its outcome stands."""
    lacking = outcome.lacking
    if not lacking:
        # What the first restarted run turned out to need goes to all later runs from the start.
        if job.restarts and not originals.usually_needed:
            originals.usually_needed = job.needs
        return None
    if job.restarts == _MAX_RESTARTS:
        raise ValueError(
            f"The run was started {_MAX_RESTARTS} times with more files, and still lacked "
            f"{lacking[0]}. Have it open so many files by absolute paths, which are read in place."
        )
    # A run that reads one file of a folder is likely to read the next, so it gets the whole folder.
    # If it has been restarted twice already, it gets the neighbours of a folder in the same way.
    folders = [path.parent for path in lacking if path.is_file() or job.restarts >= 2]
    return replace(job, needs=(*job.needs, *lacking, *folders), restarts=job.restarts + 1)


def execute(
    job: Job, parcels: Sequence[Parcel], threads: int, cancelled: Callable[[], bool]
) -> Outcome:
    """Run a job among the files in `parcels`, unless it is cancelled or runs out of time."""
    # On a new machine Matplotlib announces on stderr that it builds its cache of fonts. In a
    # kernel that would count as a warning, so the cache is built here.
    import_module("matplotlib.font_manager")
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # we report its failures
    notebook = with_parameters(copy.deepcopy(job.notebook), job.parameters)
    started = time.monotonic()

    def overdue() -> bool:
        return job.timeout is not None and time.monotonic() - started > job.timeout

    with (
        # The default event loop of Windows cannot watch ZeroMQ's sockets.
        closing(ensure_event_loop(prefer_selector_loop=True)),
        # The kernel's sockets are in this folder, and the path of a socket must be short.
        TemporaryDirectory(prefix="sw", ignore_cleanup_errors=True) as scratch,
    ):
        root = Path(scratch, "files").resolve()
        mirror = Mirror(root, job.folder, dict(ChainMap(*parcels)))
        kernel = JupyterKernel(Path(scratch, "k"), root, threads)
        with kernel.watched(kill_if=lambda: cancelled() or overdue()):
            crash = kernel.run_cells(notebook, mirror.working_folder)
            if crash and overdue():
                crash = Problem("timeout", f"timed out after {job.timeout:g} s.")
            run_sync(kernel.close)()
        used = mirror.observe()

    # A file that is still lacking once it was asked for cannot be read, in Jupyter either.
    lacking = [path for path in used.lacking if path not in job.needs]
    if lacking:
        # The next start would take these files for the user's, which it may not replace.
        for path in filter(Path.is_file, used.created):
            path.unlink()
    software = versions()
    return Outcome(
        notebook,
        problems=find_problems(notebook, crash) + _broken_rules(job, used, software),
        files=used.outputs,
        seconds=time.monotonic() - started,
        versions=software,
        inputs=used.inputs,
        lacking=lacking,
    )


def _broken_rules(job: Job, used: FileUse, software: Mapping[str, str]) -> list[Problem]:
    """What fails a run even if all its cells succeeded, as they do if they catch our errors."""
    reasons = [
        f"It would have changed {path}. Use a relative path, which is kept with the run."
        for path in used.protected
    ]
    if job.versions and software["switchlib_source"] != job.versions["switchlib_source"]:
        reasons.append(
            "switchlib was changed meanwhile, or is another version on the worker. "
            f"The run had {differences(software, job.versions, 'where the sweep began')}."
        )
    return [Problem("failed", reason) for reason in reasons]
