"""From the values that a user gave to a run: its checked parameters, its seed and its job."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import switchlib
from switchlib._toolbox.execution.jobs import Job
from switchlib._toolbox.execution.notebook import (
    calls_run,
    code_digest,
    declared_parameters,
    read_notebook,
)
from switchlib.runs._parameters import (
    MODEL_PREFIX,
    Parameter,
    model_parameters,
    read_values,
    require_independent,
)
from switchlib.runs._provenance import digest, find_input, library_digest, versions


@dataclass(frozen=True)
class Plan:
    """A run that is ready to start."""

    job: Job
    entry: dict[str, Any]  # what is known of the run's _run.json before it starts
    identity: dict[str, Any]  # the values from which its seed and its id follow
    copies: dict[str, str]  # the names of its *_file inputs in its folder, and in the notebook
    impossible: str  # why the run cannot succeed, if that is plain already


class Planner:
    """Plans the runs of one notebook."""

    def __init__(self, source: Path, seed: int, timeout: float | None) -> None:
        self.source, self._seed, self._timeout = source, seed, timeout
        self._folder = source.parent.resolve()
        self._notebook = read_notebook(source)
        self.declared = declared_parameters(source)
        if not self.declared:
            raise ValueError(
                f"{source} has no parameters. Tag the cell that sets them 'parameters'."
            )
        # Only a notebook that calls on Run takes a model's parameters, and needs every *_file.
        self._checked = calls_run(self._notebook)
        self._defaults = {n: p.default for n, p in self.declared.items() if p.default is not ...}
        self._defaults.pop("output_dir", None)
        self._load_model = cache(switchlib.load_model)
        self._versions = versions()
        self._code = code_digest(self._notebook)
        self.version = "v" + digest([self._code, library_digest()])[:11]

    def known(self, given: Mapping[str, str]) -> dict[str, Parameter]:
        """The parameters that go with these values, which may choose a model file."""
        path = self._input_files(given).get("model_file") if self._checked else None
        of_model = model_parameters(self._load_model(path), self.declared) if path else {}
        return self.declared | of_model

    def plan(self, given: Mapping[str, str]) -> Plan:
        """The run with these values. Format 1 fixes how its seed follows from them."""
        if "output_dir" in given:
            raise ValueError("A sweep sets output_dir itself. Choose the folder with --out.")
        known, paths = self.known(given), self._input_files(given)
        chosen = read_values(given, known)
        of_model = {name: p.default for name, p in known.items() if name not in self.declared}
        values = self._defaults | of_model | chosen
        # Files count by name and contents, and not by where they happen to be.
        identity = values | {name: path.name for name, path in paths.items()}
        passed = dict(chosen)
        if "seed" in self.declared and "seed" not in chosen:
            seed = int(digest([self._seed, identity | {"seed": None}])[:8], 16)
            passed["seed"] = values["seed"] = identity["seed"] = seed
        if "output_dir" in self.declared:
            passed["output_dir"] = "."
        copies = {}
        for name, path in paths.items():
            relative = Path(os.path.relpath(path, self._folder)).as_posix()
            passed[name] = relative
            copies[f"inputs/{name}/{path.name}"] = relative
        require_independent(passed, self.declared)

        entry = {
            "notebook": self.source.name,
            "given": chosen,
            "sweep_seed": self._seed,
            "parameters": values,
            "version": self.version,
            "code": self._code,
            "versions": self._versions,
        }
        needs = tuple(paths.values())
        job = Job(self._notebook, passed, self._folder, needs, self._timeout, self._versions)
        impossible = self._out_of_range(chosen, known, paths.get("model_file"))
        return Plan(job, entry, identity, copies, impossible)

    def _out_of_range(
        self, chosen: Mapping[str, Any], known: Mapping[str, Parameter], model_file: Path | None
    ) -> str:
        try:
            for name, value in chosen.items():
                if self._checked or known[name].interval:
                    known[name].check(value)
            if self._checked and model_file:  # a value may be negative, unless a rate then is
                own = chosen.keys() - self.declared.keys()
                changes = {name.removeprefix(MODEL_PREFIX): chosen[name] for name in own}
                self._load_model(model_file).replace(**changes)
        except ValueError as error:
            return str(error)
        return ""

    def _input_files(self, given: Mapping[str, str]) -> dict[str, Path]:
        """The file of each ``*_file`` parameter. Without `Run`, one may name an output instead."""
        paths = {}
        for name, value in (self._defaults | dict(given)).items():
            names_file = name.endswith("_file") and isinstance(value, str) and value
            if name not in self.declared or not names_file:
                continue
            # A default belongs to the notebook, and a given name to the user's folder.
            starts = [Path()] if name in given else [self._folder, Path()]
            try:
                path = find_input(name, value, *starts)
                paths[name] = path.parent.resolve() / path.name
            except ValueError:
                if self._checked:
                    raise
        return paths
