"""Plan a sweep, run the part of it that its folder lacks, and summarise the whole."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import cast

from tqdm import tqdm

from switchlib._checks import require_extra
from switchlib._numerics.progress import task_counter
from switchlib._toolbox.execution.fingerprints import differences
from switchlib._toolbox.execution.jobs import Job, Outcome, Outcomes, executing
from switchlib._toolbox.execution.mirror import kept_as
from switchlib._toolbox.execution.notebook import find_record, locate, to_bytes
from switchlib._toolbox.execution.originals import Inputs, Originals
from switchlib._toolbox.sweep import summaries
from switchlib._toolbox.sweep.contents import label, thumbnail
from switchlib._toolbox.sweep.grid import RunValues, assignments, grid
from switchlib._toolbox.sweep.plan import Plan, Planner
from switchlib._toolbox.sweep.rows import read_rows
from switchlib._toolbox.sweep.store import Entry, Store, is_kept_in, open_store, values_of
from switchlib.runs._parameters import MODEL_PREFIX
from switchlib.runs._provenance import digest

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
    varied = assignments("--vary", vary)
    fixed = assignments("--set", fix)
    if table:
        rows = read_rows(table, lambda values: planner.known({**values, **fixed}))
    else:
        rows = [RunValues(place="", values={})]
    points = grid(rows, varied, fixed)

    plans: dict[str, Plan] = {}
    for place, given in points:
        try:
            plan = planner.plan(given)
        except ValueError as error:
            raise ValueError(f"{place}{error}") from None
        plans.setdefault(values_of(plan.entry), plan)

    if repeats := len(points) - len(plans):
        tqdm.write(f"Left out {repeats} that repeat an earlier run. For replicates, vary the seed.")
    first = points[0].values
    for name in first:
        of_model = MODEL_PREFIX + name
        if of_model in planner.known(first):
            tqdm.write(f"Here {name!r} is the notebook's parameter. The model's is {of_model}.")
    return list(plans.values())


def run_sweep(
    plans: Sequence[Plan], out: Path, cores: int | None, scheduler: str | None, if_changed: str
) -> list[Entry]:
    """Bring the folder `out` up to date, and return the entry of each planned run."""
    first = plans[0]  # all have the same notebook and version
    originals = Originals(is_hidden=partial(is_kept_in, out.resolve()))
    with open_store(out) as store:
        # Read the inputs before any run starts, so that an edit cannot reach only some of them.
        for needs in dict.fromkeys(plan.job.needs for plan in plans):
            originals.orders(first.job.folder, needs)
        _require_one_notebook(out, store.entries, first.entry)
        done = _reusable(store.entries, first.entry["version"], any_version=if_changed == "keep")
        current: list[Entry] = []
        missing: list[Plan] = []
        for plan in plans:
            if entry := _still_true(done[values_of(plan.entry)], plan, originals):
                current.append(entry)
            else:
                missing.append(plan)
        if if_changed == "stop":
            _require_one_version(out, summaries.listed(store, current), first.entry)

        tqdm.write(f"{len(missing)} to run, {len(current)} already done.")
        try:
            _run_missing(missing, store, current, originals, cores, scheduler)
        except BaseException:
            # Even after Ctrl-C the summaries show what has finished, unless the disk is full.
            with suppress(OSError):
                summaries.write_all(store, current)
            raise
        summaries.write_all(store, current)
    return current


def _reusable(entries: Sequence[Entry], version: str, any_version: bool) -> dict[str, list[Entry]]:
    """The runs that succeeded, by their values, and those of this version first."""
    found = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry["version"] != version):
        if entry["status"] == "ok" and (any_version or entry["version"] == version):
            found[values_of(entry)].append(entry)
    return found


def _still_true(entries: Sequence[Entry], plan: Plan, originals: Originals) -> Entry | None:
    """The first of these runs whose inputs have not changed."""
    for entry in entries:
        # An entry names a *_file input by its copy. It is compared with the file of this plan.
        inputs = {plan.copies.get(name, name): then for name, then in entry["inputs"].items()}
        if entry["version"] != plan.entry["version"]:
            # In a folder that 0.3.0 wrote, a name may start from the user's current folder.
            for name, then in list(inputs.items()):
                if then and not (plan.job.folder / name).exists():
                    inputs[str(Path.cwd() / name)] = inputs.pop(name)
        if originals.unchanged(inputs, plan.job.folder):
            return entry
    return None


def _run_missing(
    plans: list[Plan],
    store: Store,
    current: list[Entry],
    originals: Originals,
    cores: int | None,
    scheduler: str | None,
) -> None:
    """Execute `plans`, and add each to `store` and to `current` as soon as it ends."""

    def keep(plan: Plan, outcome: Outcome) -> None:
        inputs, copies = _inputs(plan, outcome, originals)
        files = copies | _outputs(plan, outcome)
        entry = store.add(_entry(plan, outcome, inputs), files)
        current.append(entry)
        if entry["status"] != "ok":
            tqdm.write(f"Failed with {label(entry['given'])}: {entry['reason']}")

    for plan in plans:
        if plan.impossible:
            keep(plan, Outcome.failure(plan.job, plan.impossible))
    possible = [plan for plan in plans if not plan.impossible]
    next_table = time.monotonic()
    with (
        _start([plan.job for plan in possible], originals, cores, scheduler) as outcomes,
        task_counter("runs", len(possible)) as counter,
    ):
        for position, outcome in outcomes:
            keep(possible[position], outcome)
            counter.advance()
            if time.monotonic() >= next_table:
                summaries.write_table(store, current)
                next_table = time.monotonic() + _TABLE_INTERVAL


def _start(
    jobs: list[Job], originals: Originals, cores: int | None, scheduler: str | None
) -> AbstractContextManager[Outcomes]:
    if scheduler is None or not jobs:
        return executing(jobs, originals, cores)
    require_extra("--scheduler", "dask", "distributed", "distributed")
    from switchlib._toolbox.execution.cluster import executing_on  # Dask is optional

    return executing_on(scheduler, jobs, originals)


def _require_one_notebook(out: Path, entries: list[Entry], now: Entry) -> None:
    """A notebook is the same one if it has kept its name, or else its code."""
    same = (old["notebook"] == now["notebook"] or old["code"] == now["code"] for old in entries)
    if entries and not any(same):
        raise ValueError(
            f"{out} holds results of another notebook, {entries[-1]['notebook']}. "
            f"Choose another --out for {now['notebook']}."
        )


def _require_one_version(out: Path, entries: list[Entry], now: Entry) -> None:
    for old in entries:
        if old["status"] == "ok" and old["version"] != now["version"]:
            changes = []
            if old["code"] != now["code"]:
                changes.append("the notebook's code")
            if software := differences(old["versions"], now["versions"], "now"):
                changes.append(software)
            raise ValueError(
                f"{out} holds results of {old['notebook']} from another version. "
                f"What differs: {', '.join(changes)}. Choose another --out, or add "
                "'--if-changed rerun' to compute them again or '--if-changed keep' to mix versions."
            )


def _inputs(plan: Plan, outcome: Outcome, originals: Originals) -> tuple[Inputs, dict[str, bytes]]:
    """What the run read, and copies of its ``*_file`` inputs.

    Such an input is listed under the name of its copy, so the run stays valid if the file moves.
    """
    inputs = dict(outcome.inputs)
    files = {}
    for (copy, name), path in zip(plan.copies.items(), plan.job.needs, strict=True):
        is_output = name in outcome.files and name not in outcome.inputs
        if not is_output:
            inputs.pop(name, None)
            original = originals.read(path.resolve())
            inputs[copy] = original.fingerprint
            files[copy] = cast(bytes, original.content)
    return inputs, files


def _outputs(plan: Plan, outcome: Outcome) -> dict[str, bytes]:
    """What the run wrote, and the executed notebook."""
    files = {kept_as(name): data for name, data in outcome.files.items()}
    if not plan.impossible:
        files[plan.entry["notebook"]] = to_bytes(outcome.notebook)
        files |= thumbnail(outcome.notebook, outcome.files)
    return files


def _entry(plan: Plan, outcome: Outcome, inputs: Inputs) -> Entry:
    """What the run's _run.json holds, but for the list of its files."""
    failures = [problem for problem in outcome.problems if problem.kind != "warning"]
    if failures:
        status: str = failures[0].kind
        results = {}
    else:
        status = "ok"
        results = dict(find_record(outcome.notebook).get("results", {}))
    # Warnings are given as the reason only if nothing worse happened.
    reason = " ".join(problem.summary for problem in failures or outcome.problems)
    return plan.entry | {
        "id": digest([plan.identity, inputs]),
        "inputs": inputs,
        "status": status,
        "reason": " ".join(reason.split())[:_MAX_REASON],
        "results": results,
        "versions": outcome.versions or plan.entry["versions"],
        "seconds": round(outcome.seconds, 2),
        "finished": datetime.now(UTC).isoformat(timespec="microseconds"),
    }
