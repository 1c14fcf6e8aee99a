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
    #: The path by which the notebook opens each *_file input, under the name of its stored copy.
    copies: dict[str, str]
    impossible: str  # why the run cannot succeed, if that is plain already


class Planner:
    """Plans the runs of one notebook."""

    def __init__(self, source: Path, seed: int, timeout: float | None) -> None:
        self._source = source
        self._seed = seed
        self._timeout = timeout
        self._folder = source.parent.resolve()
        self._notebook = read_notebook(source)
        self._declared = declared_parameters(source)
        if not self._declared:
            raise ValueError(
                f"{source} has no parameters. Tag the cell that sets them 'parameters'."
            )
        # Only a notebook that calls on Run takes a model's parameters, and needs every *_file.
        self._calls_run = calls_run(self._notebook)
        self._defaults = {
            name: parameter.default
            for name, parameter in self._declared.items()
            if parameter.default is not ...  # which stands for one that the notebook computes
        }
        self._defaults.pop("output_dir", None)
        self._load_model = cache(switchlib.load_model)
        self._versions = versions()
        self._code = code_digest(self._notebook)
        self._version = "v" + digest([self._code, library_digest()])[:11]

    def known(self, given: Mapping[str, str]) -> dict[str, Parameter]:
        """The parameters that go with these values, which may choose a model file."""
        if self._calls_run and (path := self._input_files(given).get("model_file")):
            return self._declared | model_parameters(self._load_model(path), self._declared)
        return self._declared

    def plan(self, given: Mapping[str, str]) -> Plan:
        """The run with these values.

        Stored sweeps are resumed by their seeds, so the way that a seed follows from the values is
        part of the folder's format, and must not change.
        """
        if "output_dir" in given:
            raise ValueError("A sweep sets output_dir itself. Choose the folder with --out.")
        known = self.known(given)
        paths = self._input_files(given)
        chosen = read_values(given, known)
        of_model = {name: known[name].default for name in known if name not in self._declared}
        values = self._defaults | of_model | chosen  # of every parameter, for the table
        # Files count by name and contents, and not by where they happen to be.
        identity = values | {name: path.name for name, path in paths.items()}

        passed = dict(chosen)  # what the notebook is given
        if "seed" in self._declared and "seed" not in chosen:
            fingerprint = digest([self._seed, identity | {"seed": None}])
            seed = int(fingerprint[:8], 16)
            passed["seed"] = values["seed"] = identity["seed"] = seed
        if "output_dir" in self._declared:
            passed["output_dir"] = "."
        copies = {}
        for name, path in paths.items():
            relative = Path(os.path.relpath(path, self._folder)).as_posix()
            passed[name] = relative
            copies[f"inputs/{name}/{path.name}"] = relative
        require_independent(passed, self._declared)

        entry = {
            "notebook": self._source.name,
            "given": chosen,
            "sweep_seed": self._seed,
            "parameters": values,
            "version": self._version,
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
        """Why the notebook would refuse these values, or nothing if it would take them."""
        try:
            for name, value in chosen.items():
                if self._calls_run or known[name].interval:
                    known[name].check(value)
            if self._calls_run and model_file:
                # A model's parameter may be negative, unless a rate then is, so ask the model.
                of_model = chosen.keys() - self._declared.keys()
                changes = {name.removeprefix(MODEL_PREFIX): chosen[name] for name in of_model}
                self._load_model(model_file).replace(**changes)
        except ValueError as error:
            return str(error)
        return ""

    def _input_files(self, given: Mapping[str, str]) -> dict[str, Path]:
        """The file of each ``*_file`` parameter. Without `Run`, one may name an output instead."""
        paths = {}
        for name, value in (self._defaults | dict(given)).items():
            is_file_parameter = name in self._declared and name.endswith("_file")
            if not (is_file_parameter and isinstance(value, str) and value):
                continue
            # A name starts from the user's folder, but a default from the notebook's first.
            starts = [Path()]
            if name not in given:
                starts.insert(0, self._folder)
            try:
                path = find_input(name, value, *starts)
                paths[name] = path.parent.resolve() / path.name  # a link keeps its own name
            except ValueError:
                if self._calls_run:
                    raise
        return paths
