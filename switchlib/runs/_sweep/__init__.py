"""Run the part of a sweep that its folder lacks, and summarise the whole.

`grid` reads the values, `plan` makes a run of each set, `store` keeps the folder, and `summaries`
writes its table and its page, with `charts`.
"""

import posixpath
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from pathlib import Path

from tqdm import tqdm

from switchlib._common.checks import require_extra
from switchlib._common.progress import TaskCounter
from switchlib.runs._execution import Job, Outcome, Outcomes, executing
from switchlib.runs._files import differences
from switchlib.runs._notebook import find_record, locate, to_bytes
from switchlib.runs._parameters import MODEL_PREFIX
from switchlib.runs._sweep import summaries
from switchlib.runs._sweep.grid import RunValues, assignments, grid, read_rows
from switchlib.runs._sweep.plan import FOLDER, Plan, Planner
from switchlib.runs._sweep.store import Entry, Store, open_store

_TABLE_INTERVAL = 5.0  # seconds between the rewrites of results.csv
_MAX_REASON = 1000  # characters, to fit a spreadsheet's cell; the notebook has the rest


def plan_sweep(
    notebook: str,
    vary: Sequence[str],
    fix: Sequence[str],
    table: Path | None,
    seed: int,
    timeout: float | None,
) -> list[Plan]:
    """Check everything that was asked for, and return each distinct run."""
    planner = Planner(locate(notebook), seed, timeout)
    varied, fixed = assignments("--vary", vary), assignments("--set", fix)
    rows = [RunValues("", {})]
    if table:
        rows = read_rows(table, lambda values: planner.known({**values, **fixed}))
    points = grid(rows, varied, fixed)
    plans: dict[str, Plan] = {}
    for place, given in points:
        try:
            plan = planner.plan(given)
        except ValueError as error:
            raise ValueError(f"{place}{error}") from None
        plans.setdefault(plan.entry["id"], plan)
    if repeats := len(points) - len(plans):
        tqdm.write(f"Left out {repeats} that repeat an earlier run. For replicates, vary the seed.")
    for name in points[0].values:
        if MODEL_PREFIX + name in planner.known(points[0].values):
            other = MODEL_PREFIX + name
            tqdm.write(f"Here {name!r} is the notebook's parameter. The model's is {other}.")
    return list(plans.values())


def run_sweep(
    plans: Sequence[Plan], out: Path, cores: int | None, scheduler: str | None, if_changed: str
) -> list[Entry]:
    """Bring the folder `out` up to date, and return the entry of each planned run."""
    with open_store(out) as store:
        done = _reusable(store.entries, plans[0].entry["version"], if_changed == "keep")
        current = [done[plan.entry["id"]] for plan in plans if plan.entry["id"] in done]
        missing = [plan for plan in plans if plan.entry["id"] not in done]
        if if_changed == "stop":
            _require_one_version(out, summaries.listed(store, current), plans[0].entry)
        tqdm.write(f"{len(missing)} to run, {len(current)} already done.")
        try:
            _run_missing(missing, store, current, cores, scheduler)
        except BaseException:
            with suppress(OSError):  # the disk may be full
                summaries.write_all(store, current)
            raise
        summaries.write_all(store, current)
    return current


def _reusable(entries: Sequence[Entry], version: str, any_version: bool) -> dict[str, Entry]:
    """The runs that succeeded, by id. Of two with the same id, that of this version is taken."""
    succeeded = [entry for entry in entries if entry["status"] == "ok"]
    older = {entry["id"]: entry for entry in succeeded if any_version}
    return older | {entry["id"]: entry for entry in succeeded if entry["version"] == version}


def _run_missing(
    plans: list[Plan], store: Store, current: list[Entry], cores: int | None, scheduler: str | None
) -> None:
    """Execute `plans`, and add each to `store` and to `current` as soon as it ends."""

    def keep(plan: Plan, outcome: Outcome) -> None:
        current.append(entry := store.add(_entry(plan, outcome), _files(plan, outcome)))
        if entry["status"] != "ok":
            tqdm.write(f"Failed with {summaries.label(entry['given'])}: {entry['reason']}")

    for plan in plans:
        if plan.impossible:
            keep(plan, Outcome.failure(plan.job, plan.impossible))
    possible = [plan for plan in plans if not plan.impossible]
    next_table = time.monotonic()
    with (
        _start([plan.job for plan in possible], cores, scheduler) as outcomes,
        TaskCounter("runs", len(possible)) as counter,
    ):
        for position, outcome in outcomes:
            keep(possible[position], outcome)
            counter.advance()
            if time.monotonic() >= next_table:
                summaries.write_table(store, current)
                next_table = time.monotonic() + _TABLE_INTERVAL


def _start(
    jobs: list[Job], cores: int | None, scheduler: str | None
) -> AbstractContextManager[Outcomes]:
    if scheduler is None or not jobs:
        return executing(jobs, cores)
    require_extra("--scheduler", "dask", "distributed", "distributed")
    from switchlib.runs._execution.cluster import executing_on

    return executing_on(scheduler, jobs)


def _require_one_version(out: Path, entries: list[Entry], now: Entry) -> None:
    for old in entries:
        if old["status"] == "ok" and old["version"] != now["version"]:
            code = "the notebook's code" if old["code"] != now["code"] else ""
            changes = filter(None, [code, differences(old["versions"], now["versions"], "now")])
            raise ValueError(
                f"{out} holds results of {old['notebook']} from another version. "
                f"What differs: {', '.join(changes)}. Choose another --out, or add "
                "'--if-changed rerun' to compute them again or '--if-changed keep' to mix versions."
            )


def _files(plan: Plan, outcome: Outcome) -> dict[str, bytes]:
    """What is saved of a run: its ``*_file`` inputs, what it wrote, and the executed notebook."""
    inputs = {name: data for name, data in plan.job.files.items() if f"{FOLDER}/inputs/" in name}
    files = {
        posixpath.relpath(name, FOLDER).replace("../", "_up/"): data
        for name, data in (inputs | outcome.files).items()
    }
    if not plan.impossible:
        files[plan.entry["notebook"]] = to_bytes(outcome.notebook)
        files |= summaries.thumbnail(outcome.notebook, outcome.files)
    return files


def _entry(plan: Plan, outcome: Outcome) -> Entry:
    failures = [problem for problem in outcome.problems if problem.kind != "warning"]
    reason = " ".join(problem.summary for problem in failures or outcome.problems)
    return plan.entry | {
        "status": failures[0].kind if failures else "ok",
        "reason": " ".join(reason.split())[:_MAX_REASON],
        "results": {} if failures else dict(find_record(outcome.notebook).get("results", {})),
        "versions": outcome.versions or plan.entry["versions"],
        "seconds": round(outcome.seconds, 2),
        "finished": datetime.now(UTC).isoformat(timespec="microseconds"),
    }
