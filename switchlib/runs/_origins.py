"""Which values of the parameters went into which variable of a notebook.

A record must state the parameters that its results came from, in whatever order a person runs the
cells. That is taint tracking. Each variable carries its *origins*: the values of the parameters
that went into it. A cell hands the origins of all the variables that it reads to all those that it
sets or adds to. A variable is stale when one of its origins is not the value that was last checked.
This follows names, so it misses an object that a function changes in place.
"""

import ast
import gc
import symtable
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from switchlib.runs._parameters import (
    declarations,
    declare,
    parse_cell,
)

_ADDING_METHODS = ("append", "extend", "update")


class _Origin(NamedTuple):
    """A parameter's value, which went into a variable."""

    parameter: str
    value: str  # as text, since the value itself could be changed in place


class _Names(NamedTuple):
    """The global variables of a cell."""

    used: set[str]
    used_by: dict[str, set[str]]  # by each function or class that it defines, when that is called
    assigned: set[str]
    amended: set[str]  # as in results["mean"] = …, which keeps what was there


@cache
def session_of(shell: Any) -> "_Session":
    """The one `_Session` of an IPython shell, which outlasts any `Run` that is made in it."""
    return _Session(shell)


class _Session:
    """Keeps the origins of a kernel's variables up to date, before and after every cell."""

    def __init__(self, shell: Any) -> None:
        self._shell = shell
        self._cell = ""  # the code that is running
        self._parameters: list[str] = []  # the variables of the parameters cell
        self._checked: dict[str, str] = {}  # their values, and all else that the record states
        self._origins: dict[str, set[_Origin]] = defaultdict(set)
        self._used_by: dict[str, set[str]] = {}
        self._files: dict[str, Path] = {}
        self._file_dates: dict[str, int | None] = {}
        shell.events.register("pre_run_cell", self._before_cell)
        shell.events.register("post_run_cell", self._after_cell)
        gc.freeze()  # the imports are here to stay, and searching them for cycles costs a second

    def note_check(
        self, variables: Mapping[str, Mapping[str, Any]], files: Mapping[str, Path]
    ) -> None:
        """Start afresh from `variables`, each given with the parameter values that it holds."""
        self._checked = {}
        for name, values in variables.items():
            texts = {parameter: as_text(value) for parameter, value in values.items()}
            self._origins[name] = {_Origin(*item) for item in texts.items()}
            self._checked |= texts
        self._parameters = [name for name in variables if name in self._checked]
        self._files = {name: path.absolute() for name, path in files.items()}

    def require_fresh(self) -> None:
        """Raise a ValueError if the running cell would mix the checked values with others."""
        self._note_parameters_set_by_hand()
        if changed := self._stale(self._parameters):
            name, _ = changed
            raise ValueError(
                f"{name} was changed after the parameters were checked. Set it in the "
                "parameters cell, then rerun that cell and all those below it."
            )
        names = _global_names(self._cell)
        if stale := self._stale(sorted(self._reached(names) - names.assigned)):
            name, origin = stale
            raise ValueError(
                f"{name!r} was computed before {origin.parameter} changed. Rerun the cells that "
                f"lead to {name!r}, or choose 'Run All Cells'."
            )

    def reassigned(self) -> dict[str, dict[str, str]]:
        """A note for the record on parameters for which the notebook has computed new values."""
        now = {name: as_text(self._shell.user_ns.get(name)) for name in self._parameters}
        changed = {name: text for name, text in now.items() if text != self._checked[name]}
        if not changed:
            return {}
        return {"reassigned": changed}

    def _stale(self, names: Iterable[str]) -> tuple[str, _Origin] | None:
        """The first of these variables that has an outdated origin, and that origin."""
        for name in names:
            for origin in sorted(self._origins[name]):
                if self._checked.get(origin.parameter, origin.value) != origin.value:
                    return name, origin
        return None

    def _before_cell(self, info: Any) -> None:
        self._cell = info.raw_cell
        for name, path in self._files.items():
            if _date(path) != self._file_dates.get(name):  # it was edited between two cells
                self._origins[name] = {_Origin(name, "an edited file")}

    def _after_cell(self, result: Any) -> None:
        self._file_dates = {name: _date(path) for name, path in self._files.items()}
        self._note_parameters_set_by_hand()
        finished = result is not None and result.success
        self._pass_on_origins(_global_names(self._cell), finished)
        self._cell = ""  # an empty cell ends without having begun

    def _pass_on_origins(self, names: _Names, finished: bool) -> None:
        # A parameter keeps its origin, even if the cell also computes with it, as in n = int(n).
        assigned = names.assigned.difference(self._parameters)
        origins: set[_Origin] = set()
        for name in self._reached(names) - assigned:
            origins |= self._origins[name]
        for name in names.amended.difference(self._parameters):
            if not isinstance(self._shell.user_ns.get(name), ModuleType):  # as in np.append(…)
                self._origins[name] |= origins
        for name in assigned:
            if finished:  # a cell that failed may not have reached the assignment
                self._origins[name] = set()
            self._origins[name] |= origins
            self._used_by[name] = names.used_by.get(name, set())

    def _reached(self, names: _Names) -> set[str]:
        """The variables that a cell uses, itself or through the notebook's functions."""
        used_by = self._used_by | names.used_by
        reached = set(names.used)
        waiting = list(reached)
        while waiting:
            new = used_by.get(waiting.pop(), set()) - reached
            reached |= new
            waiting += new
        return reached

    def _note_parameters_set_by_hand(self) -> None:
        """Give new origins to those that the cell declares again, or sets to a constant."""
        names = set(declarations(self._cell))
        with suppress(SyntaxError, ValueError):
            for name, parameter in declare(self._cell).items():
                if parameter.default is not ...:
                    names.add(name)
        for name in names.intersection(self._parameters) & self._shell.user_ns.keys():
            others = {origin for origin in self._origins[name] if origin.parameter != name}
            value = as_text(self._shell.user_ns[name])
            self._origins[name] = others | {_Origin(name, value)}


def as_text(value: Any) -> str:
    return repr(value).removesuffix(".0")  # 150 is no other value than 150.0


def _date(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _global_names(cell: str) -> _Names:
    tree = parse_cell(cell)
    try:
        top = symtable.symtable(ast.unparse(tree), "cell", "exec")
    except (SyntaxError, RecursionError):
        return _Names(set(), {}, set(), set())
    assigned = set()
    for symbol in top.get_symbols():
        if symbol.is_assigned() or symbol.is_imported():
            assigned.add(symbol.get_name())
    definitions = [scope for scope in top.get_children() if scope.get_name() in assigned]

    amended = set()
    replaced = set()
    # Python counts `results |= …` as an assignment, though it too keeps what was there.
    augmented = [node.target for node in ast.walk(tree) if isinstance(node, ast.AugAssign)]
    for node in ast.walk(tree):
        target = _amended(node)
        if isinstance(target, ast.Name):
            amended.add(target.id)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node not in augmented:
            replaced.add(node.id)
    return _Names(
        used=_used(top, but=definitions),
        used_by={scope.get_name(): _used(scope) for scope in definitions},
        assigned=assigned - (amended - replaced),
        amended=amended,
    )


def _used(scope: symtable.SymbolTable, but: Sequence[symtable.SymbolTable] = ()) -> set[str]:
    """The global variables that a scope reads, itself or in the scopes inside it."""
    used = set()
    for symbol in scope.get_symbols():
        if symbol.is_referenced() and symbol.is_global():
            used.add(symbol.get_name())
    for inner in scope.get_children():
        if inner not in but:
            used |= _used(inner)
    return used


def _amended(node: ast.AST) -> ast.expr | None:
    match node:
        case ast.AugAssign(target=target) | ast.Subscript(value=target, ctx=ast.Store()):
            return target
        case ast.Attribute(value=target, attr=method) if method in _ADDING_METHODS:
            return target
    return None
