"""From the values that a user gave to a run: its checked parameters, inputs, seed and identity."""

import posixpath
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import switchlib
from switchlib.runs._execution import Job
from switchlib.runs._files import digest, find_input, library_digest, versions
from switchlib.runs._inputs import read_mentioned, scan
from switchlib.runs._notebook import (
    code_cells,
    code_digest,
    declared_parameters,
    read_notebook,
)
from switchlib.runs._parameters import MODEL_PREFIX, Parameter, model_parameters, read_values

FOLDER = "a/b/c"  # deep enough for a notebook that reads ../../data.csv


@dataclass(frozen=True)
class Plan:
    """A run that is ready to start."""

    job: Job
    entry: dict[str, Any]  # what is known of the run's _run.json before it starts
    impossible: str  # why the run cannot succeed, if that is plain already


class Planner:
    """Plans the runs of one notebook. Each file is read once, so all runs see the same contents."""

    def __init__(self, source: Path, seed: int, timeout: float | None) -> None:
        self.source, self._seed, self._timeout = source, seed, timeout
        self._notebook = read_notebook(source)
        self.declared = declared_parameters(source)
        if not self.declared:
            raise ValueError(
                f"{source} has no parameters. Tag the cell that sets them 'parameters'."
            )
        code = [cell.source for cell in code_cells(self._notebook)]
        # Only a notebook that calls on Run takes a model's parameters, and needs every *_file.
        self._checked = any(".check_parameters()" in cell for cell in code)
        self._defaults = {n: p.default for n, p in self.declared.items() if p.default is not ...}
        self._defaults.pop("output_dir", None)
        self._mentions = scan(code)
        self._neighbours = self._read_neighbours()
        self._read, self._digest = cache(Path.read_bytes), cache(digest)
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
        """The run with these values. Format 1 fixes how its seed and its id follow from them."""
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

        files = self._neighbours | self._read_named(chosen, besides=paths)
        for name, path in paths.items():
            passed[name] = f"inputs/{name}/{path.name}"
            files[passed[name]] = self._read(path)
        inputs = {name: self._digest(data) for name, data in files.items()}
        entry = {
            "id": digest([identity, inputs]),
            "notebook": self.source.name,
            "given": chosen,
            "sweep_seed": self._seed,
            "parameters": values,
            "inputs": inputs,
            "version": self.version,
            "code": self._code,
            "versions": self._versions,
        }
        job = Job(self._notebook, passed, _placed(files), FOLDER, self._timeout, self._versions)
        return Plan(job, entry, self._out_of_range(chosen, known, paths.get("model_file")))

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

    def _read_neighbours(self) -> dict[str, bytes]:
        """The files that the code names, which are the same for every run."""
        paths = self._mentions.read - {
            str(parameter.default)
            for name, parameter in self.declared.items()
            if name.endswith("_file") or name == "output_dir"
        }
        # Jupyter starts a notebook in its own folder, and papermill in the user's.
        files = read_mentioned([path for path in paths if Path(path).suffix], [Path()])
        files |= read_mentioned(paths, [self.source.parent])
        return {name: data for name, data in files.items() if name not in self._mentions.written}

    def _read_named(self, chosen: Mapping[str, Any], besides: Iterable[str]) -> dict[str, bytes]:
        """The files that the values of text parameters happen to name."""
        names = chosen.keys() - self._mentions.output_variables
        texts = {chosen[name] for name in names if isinstance(chosen[name], str)}
        texts -= {chosen.get(name) for name in besides}
        return read_mentioned(texts, [Path(), self.source.parent])

    def _input_files(self, given: Mapping[str, str]) -> dict[str, Path]:
        """The file of each ``*_file`` parameter. Without `Run`, one may name an output instead."""
        paths = {}
        for name, value in (self._defaults | dict(given)).items():
            names_file = name.endswith("_file") and isinstance(value, str) and value
            is_output = not self._checked and name in self._mentions.output_variables
            if name not in self.declared or not names_file or is_output:
                continue
            # A default belongs to the notebook, and a given name to the user's folder.
            starts = [Path()] if name in given else [self.source.parent, Path()]
            try:
                paths[name] = find_input(name, value, *starts)
            except ValueError:
                if self._checked:
                    raise
        return paths


def _placed(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Put a run's files around its working folder, but for any that lie too far above it."""
    placed = {posixpath.normpath(f"{FOLDER}/{name}"): data for name, data in files.items()}
    return {name: data for name, data in placed.items() if not name.startswith("../")}
