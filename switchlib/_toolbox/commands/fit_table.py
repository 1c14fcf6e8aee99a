"""``switchlib fit --all``: a fit for each gene, on every core, in a table that can be resumed.

A row is appended as soon as its fit ends. It carries a fingerprint of the counts and the settings,
by which a later run knows that it may keep the row. So the table is the only record there is.
"""

import csv
import hashlib
import io
import os
import re
import signal
import warnings
from collections import Counter
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from switchlib._numerics.progress import task_counter
from switchlib._numerics.threads import thread_count
from switchlib._saving import write_whole
from switchlib._toolbox.files.counts.read import GeneCounts, NotAGeneError
from switchlib._toolbox.files.lock import only_one
from switchlib._toolbox.files.table.writing import csv_encoding, defuse_formulas
from switchlib._toolbox.fitting.display import MISSES, undetermined
from switchlib._toolbox.fitting.experiment import checked_experiment
from switchlib._toolbox.fitting.fit import Fit, fit
from switchlib._toolbox.fitting.likelihood import Likelihood
from switchlib._toolbox.fitting.roles import burst_values
from switchlib.model import Model

FitRow = dict[str, Any]
_FIRST_COLUMNS = ("gene", "status")
_LAST_COLUMNS = ("log_likelihood", "p_value", "aic", "cells", "mean", "note", "fingerprint")
_FINGERPRINT = re.compile(r"f[0-9a-f]{12}")
#: The cells between the gene and the note, if nobody has written into them.
_OUTCOME = re.compile(r"(ok|all zeros|unreadable|failed|skipped)(,([-+.\deE]*|-?inf|nan))*")
# Names such as SEPT2 and 2310009E13, which a spreadsheet would turn into dates and numbers.
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
_NOT_TEXT = re.compile(
    rf"({_MONTH})[-/ ]?\d+|\d+[-/ ]?({_MONTH})|\d[-\d.,/:]*(e[-+]?\d+)?|true|false|'.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class FitSettings:
    """What all the genes are fitted with."""

    model: Model
    free: list[str]
    copies: int
    capture: float
    intervals: bool

    @cached_property
    def _titles(self) -> dict[str, str]:
        """The column of each estimate."""
        bursts = burst_values(self._generic_model())
        of_bursts = {f"burst {quantity}": f"burst_{quantity}" for quantity in bursts}
        taken = {*_FIRST_COLUMNS, *_LAST_COLUMNS, *of_bursts.values()}
        of_parameters = {}
        for name in self.free:
            of_parameters[name] = f"parameter.{name}" if name in taken else name
        return of_parameters | of_bursts

    def _generic_model(self) -> Model:
        """The model with no free parameter at 0, where it might pass for a simpler one."""
        values = {name: self.model.parameters[name] or 1 for name in self.free}
        return self.model.replace(**values)

    @property
    def columns(self) -> list[str]:
        estimates = []
        for title in self._titles.values():
            estimates.append(title)
            if self.intervals:
                estimates += [f"{title}_low", f"{title}_high"]
        return [*_FIRST_COLUMNS, *estimates, *_LAST_COLUMNS]

    def check_and_compile(self, genes: Iterable[GeneCounts | ValueError]) -> None:
        """Refuse whatever would be the same for every gene, and compile once for all workers."""
        for counts in genes:
            if isinstance(counts, ValueError):
                continue
            blank: Any = [0]
            if isinstance(counts, dict):
                blank = {time: [0] for time in counts}
            experiment = checked_experiment(self.model, blank, self.copies, self.capture)
            likelihood = Likelihood(self._generic_model(), [], experiment)
            likelihood(np.empty(0))
            return

    def fingerprint(self, counts: GeneCounts | ValueError) -> str:
        groups = counts if isinstance(counts, dict) else {None: counts}
        # Stored tables hold the hash of this very text, so it must never change.
        text = (
            f"(Settings(model={self.model!r}, free={self.free}, copies={self.copies}, "
            f"capture={self.capture}, intervals={self.intervals}), {list(groups)})"
        )
        digest = hashlib.sha256(text.encode())
        for group in groups.values():
            if isinstance(group, np.ndarray):
                numbers = np.append(len(group), group)
                digest.update(numbers.astype("<i8").tobytes())
        return "f" + digest.hexdigest()[:12]  # a letter first, so that it is never a number

    def row(self, gene: str, counts: GeneCounts | ValueError) -> FitRow:
        """The outcome for one gene, whatever goes wrong with it."""
        if isinstance(counts, ValueError):
            status = "skipped" if isinstance(counts, NotAGeneError) else "unreadable"
            return {"gene": gene, "status": status, "note": str(counts)}
        pooled = np.concatenate(list(counts.values())) if isinstance(counts, dict) else counts
        row: FitRow = {"gene": gene, "cells": len(pooled), "mean": float(pooled.mean())}
        if not pooled.any():
            return row | {"status": "all zeros", "note": ""}
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            try:
                result = fit(
                    self.model, counts, free=self.free, copies=self.copies, capture=self.capture
                )
                row |= self._estimates(result)
                row["status"] = "ok"
                notes = result.notes if self.intervals else undetermined(result.undetermined)
            except Exception as error:
                row["status"] = "failed"
                notes = [str(error) or repr(error)]
        warned = [str(warning.message) for warning in caught or ()]
        return row | {"note": " ".join([*warned, *notes])}

    def _estimates(self, result: Fit) -> FitRow:
        values = result.parameters
        for quantity, value in burst_values(result.model).items():
            values[f"burst {quantity}"] = value
        intervals = {}
        if self.intervals:
            intervals = result.intervals
            for quantity, (_, low, high) in result.bursts.items():
                intervals[f"burst {quantity}"] = low, high
        row: FitRow = {
            "log_likelihood": result.log_likelihood,
            "p_value": result.p_value,
            "aic": result.aic,
        }
        for name, title in self._titles.items():
            row[title] = values.get(name)
            if name in intervals:
                row[f"{title}_low"], row[f"{title}_high"] = intervals[name]
        return row


def fit_table(
    genes: Mapping[str, GeneCounts | ValueError], settings: FitSettings, out: Path, jobs: int | None
) -> str:
    """Complete the table `out`, and sum it up in words."""
    settings.check_and_compile(genes.values())
    genes = {as_text(name): counts for name, counts in genes.items()}
    fingerprints = {name: settings.fingerprint(counts) for name, counts in genes.items()}
    columns = settings.columns
    header = ",".join(columns)

    def rewrite() -> None:
        """Put the rows in the order of the genes, and those of other genes last."""
        in_order = [rows[name] for name in genes | rows if name in rows]
        text = f"{header}\r\n{_lines(columns, in_order)}"
        encoding = csv_encoding("".join([text, *genes]))
        write_whole(out, text.encode(encoding))

    table = out.resolve()  # every link to it has the same lock
    with only_one("fit", out, table.with_name(f".{table.name}.lock")):
        rows = _saved_rows(out, columns, fingerprints)
        finished = {name for name, row in rows.items() if row["status"] == "ok"}
        waiting = {name: genes[name] for name in genes if name not in finished}
        rewrite()
        with (
            out.open("ab") as file,
            closing(_fit_each(waiting, settings, jobs)) as results,
            task_counter("genes", len(waiting)) as counter,
        ):
            for row in results:
                name = row["gene"]
                earlier = rows.get(name, {})
                row["note"] = _joined_notes(as_text(row["note"]), earlier.get("note", ""))
                row["fingerprint"] = fingerprints[name]
                rows[name] = earlier | row
                line = _lines(columns, [rows[name]])
                if line != _lines(columns, [earlier]):
                    file.write(line.encode())
                    file.flush()
                counter.advance()
        with suppress(PermissionError):  # a spreadsheet has it open, and it lacks only the order
            rewrite()
    return _summary(out, [rows[name] for name in genes], len(finished))


def _joined_notes(note: str, earlier: str) -> str:
    """The note of a gene that was tried again. The earlier one may hold the user's own remark."""
    if not earlier:
        return note
    if note and note in earlier:
        return earlier
    return f"{note} Earlier: {earlier.removeprefix('Earlier: ')}".strip()


def _summary(out: Path, rows: list[FitRow], kept: int) -> str:
    statuses = Counter(row["status"] for row in rows)
    tally = ", ".join(f"{number} {status}" for status, number in statuses.most_common())
    saved = f"Saved {out}: {tally}."
    if kept:
        saved += f" {kept} were there already."
    if not statuses["ok"]:
        raise ValueError(f"{saved} No gene could be fitted. {rows[0]['note']}")
    lines = [saved]
    p_values = [float(row["p_value"]) for row in rows if row.get("p_value", "") != ""]
    if missed := sum(p_value < MISSES for p_value in p_values):
        lines.append(f"The model misses the data of {missed}, whose p_value is below {MISSES}.")
    if guarded := [row["gene"] for row in rows if row["gene"].startswith("'")]:
        lines.append(f"An apostrophe keeps a name such as {guarded[0]} text in a spreadsheet.")
    return "\n".join(lines)


def as_text(text: str) -> str:
    """Text on one line, with an apostrophe wherever a spreadsheet would see something else."""
    text = re.sub(r"[\r\n]", " ", text)
    if _NOT_TEXT.fullmatch(text):
        return f"'{text}"
    return defuse_formulas(text)


def _lines(columns: list[str], rows: Iterable[FitRow]) -> str:
    text = io.StringIO()
    csv.DictWriter(text, columns).writerows(rows)
    return text.getvalue()


def _saved_rows(out: Path, columns: list[str], fingerprints: dict[str, str]) -> dict[str, FitRow]:
    """The rows that `out` holds. It is refused if it holds anything that this run would lose."""
    if not out.exists() or not out.stat().st_size:
        return {}
    advice = "Choose another --out, or delete that file."
    header, *lines = out.read_text("utf-8-sig", "replace").split("\n")
    if header != ",".join(columns):
        raise ValueError(f"{out} exists, and is not a table of fits with these settings. {advice}")
    rows: dict[str, FitRow] = {}
    for number, line in enumerate(lines, 2):
        cells = next(csv.reader([line]))
        if not any(cells):
            continue
        name = cells[0]
        if len(cells) == len(columns) and _FINGERPRINT.fullmatch(cells[-1]):
            # A gene that failed is tried again, and its new row follows. A fit comes only once.
            is_first_fit = rows.get(name, {}).get("status") != "ok"
            _gene, *outcome, _note, _fingerprint = cells
            is_intact = _OUTCOME.fullmatch(",".join(outcome)) is not None
            is_utf8 = "\N{REPLACEMENT CHARACTER}" not in line
            is_ours = is_first_fit and is_intact and is_utf8
            rows[name] = dict(zip(columns, cells, strict=True))
        else:
            # An interruption may have cut off the last row, whose gene is then fitted again.
            is_next = any(gene.startswith(name) for gene in fingerprints.keys() - rows.keys())
            is_last = number > len(lines)
            is_ours = is_last and is_next and not _FINGERPRINT.search(line)
        if not is_ours:
            raise ValueError(
                f"{out}, line {number}: this was edited, and would be lost. Keep remarks within "
                f"the column note, on one line, and save as UTF-8. {advice}"
            )
    for name, row in rows.items():
        if row["status"] == "ok" and row["fingerprint"] != fingerprints.get(name):
            raise ValueError(f"{out} holds a fit of {name} to other counts or settings. {advice}")
    return rows


def _fit_each(
    genes: Mapping[str, GeneCounts | ValueError], settings: FitSettings, jobs: int | None
) -> Generator[FitRow, None, None]:
    """Each gene's row, as it finishes. Short solves hold Python's lock, so this takes processes."""
    workers = min(thread_count(jobs), len(genes)) or 1
    pool = joblib.Parallel(
        workers, return_as="generator_unordered", batch_size=1, initializer=_start_worker
    )
    calls = (joblib.delayed(settings.row)(name, counts) for name, counts in genes.items())
    try:
        yield from pool(calls)
    except BrokenExecutor:
        raise OSError("A fitting process died, perhaps for want of memory") from None


def _start_worker() -> None:
    """Use one core quietly, and leave Ctrl-C to the command, which ends its workers."""
    os.environ.update(SWITCHLIB_THREADS="1", SWITCHLIB_PROGRESS="0")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
