"""The notebook's side of a run: check the parameters, and record the results."""

import ast
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import switchlib
from switchlib.runs._parameters import (
    MODEL_PREFIX,
    Parameter,
    declare,
    model_parameters,
    read_values,
)
from switchlib.runs._sources import digest, find_input, versions

INJECTED_HEADING = "# Parameters\n"
RECORD_KEY = "switchlib"


class Run:
    """One run of a notebook, under papermill or by hand.

    Make it in a cell above the parameters, call `check_parameters` in the cell below them, and
    call `record` at the end.

    Parameters
    ----------
    name : str
        The notebook's name, without ``.ipynb``.

    Attributes
    ----------
    model : Model or None
        After the check, the model in ``model_file``, with any values that were passed for its
        parameters or for ``omega``.
    """

    def __init__(self, name: str) -> None:
        from IPython.core.getipython import get_ipython

        self._shell: Any = get_ipython()
        if self._shell is None:
            raise ValueError("Run works only in a notebook. Use Jupyter or papermill.")
        self.model: switchlib.Model | None = None
        self._name = name
        self._given: dict[str, Any] = {}
        self._record: dict[str, Any] = {}
        self._stop_intercepting()
        self._shell.input_transformers_cleanup.append(self._intercept)

    def _intercept(self, lines: list[str]) -> list[str]:
        """Hold back papermill's cell, where ``lambda = 2`` would fail and ``plt = 2`` do harm."""
        cell = "".join(lines)
        if not cell.startswith(INJECTED_HEADING) or _declarations(cell):
            return lines
        _, *parts = re.split(r"(?m)^([^\s#][^=\n]*?) = ", cell)
        self._given = dict(zip(parts[::2], map(_literal, parts[1::2]), strict=True))
        return ["pass\n"]

    def _stop_intercepting(self) -> None:
        steps = self._shell.input_transformers_cleanup
        steps[:] = [step for step in steps if getattr(step, "__func__", 0) is not Run._intercept]

    def check_parameters(self) -> None:
        """Give each parameter its declared type, and refuse unknown names and impossible values.

        A line of the parameters cell reads ``omega: float = 150.0  # system size, in (0, inf)``,
        where the interval is optional. A parameter named ``*_file`` is an input file.
        """
        namespace = self._shell.user_ns
        history = map(_declarations, reversed(self._shell.history_manager.input_hist_raw))
        if not (declared := next(filter(None, history), None)):
            raise ValueError("Run the parameters cell first, with lines such as 'd: float = 1.0'.")
        given = {name: namespace[name] for name in declared} | self._given
        own = read_values({name: given[name] for name in declared}, declared)
        files = {
            name: find_input(name, value, Path())
            for name, value in own.items()
            if name.endswith("_file") and value
        }
        model = switchlib.load_model(files["model_file"]) if "model_file" in files else None
        of_model = model_parameters(model, declared) if model else {}
        known = declared | of_model
        values = {name: each.default for name, each in known.items()} | read_values(given, known)
        for name, value in values.items():
            known[name].check(value)
        self._folder = Path(own.get("output_dir", ".")).expanduser()
        if any(folder.is_file() for folder in (self._folder, *self._folder.parents)):
            raise ValueError(f"output_dir '{self._folder}' is or lies in a file. Name a folder.")

        changes = {name.removeprefix(MODEL_PREFIX): values[name] for name in of_model}
        self.model = model.replace(**changes) if model else None
        namespace.update(own | {name: str(path) for name, path in files.items()})
        self._record = {
            "notebook": self._name,
            "parameters": {name: value for name, value in values.items() if name != "output_dir"},
            "seed": own.get("seed"),
            "inputs": {name: digest(path.read_bytes()) for name, path in files.items()},
            "versions": versions(),
        }
        self._given = {name: value for name, value in self._given.items() if name in of_model}
        self._stop_intercepting()

    def record(self, results: Mapping[str, Any]) -> None:
        """Save the headline numbers, with the parameters, the seed and the package versions.

        The record goes to ``NAME.json`` in ``output_dir``, and unseen into this cell's output.

        Parameters
        ----------
        results : mapping
            Numbers or short texts, by name. A later call adds to them.
        """
        from IPython.display import publish_display_data

        if not self._record:
            raise ValueError("Call check_parameters(), below the parameters cell, before record().")
        new = {str(name): _plain(name, value) for name, value in results.items()}
        self._record["results"] = self._record.get("results", {}) | new
        # Strict JSON has no infinities or NaN, so they become text.
        loose = json.dumps(self._record, default=repr)
        text = json.dumps(json.loads(loose, parse_constant=lambda word: str(float(word))), indent=1)
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / f"{self._name}.json").write_text(text + "\n", encoding="utf-8")
        publish_display_data({"text/html": ""}, {RECORD_KEY: json.loads(text)})


def _declarations(cell: str) -> dict[str, Parameter]:
    """The parameters of a cell that holds only assignments, some with types."""
    with suppress(SyntaxError):
        kinds = {type(node) for node in ast.parse(cell).body}
        if kinds - {ast.Assign, ast.Import, ast.ImportFrom} == {ast.AnnAssign}:
            return declare(cell)
    return {}


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return re.sub(r"""float\(['"](.*?)['"]\)""", r"\1", text.strip())


def _plain(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None or isinstance(value, str | Integral):
        return value
    if not isinstance(value, Real):
        raise ValueError(f"Result {name!r} must be one number or a text, not {value!r:.60}.")
    return float(value)
