"""One run of a notebook: the check of its parameters, its figure and its record."""

import ast
import json
import re
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import switchlib
from switchlib._checks import output_folder
from switchlib._saving import SAVE_CHECKS, write_whole
from switchlib.runs._origins import as_text, session_of
from switchlib.runs._parameters import (
    INJECTED_HEADING,
    MODEL_PREFIX,
    RECORD_KEY,
    Parameter,
    as_type_of,
    declarations,
    model_parameters,
    read_values,
    require_independent,
)
from switchlib.runs._provenance import digest, find_input, versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from switchlib._toolbox.files.sbml.loaded import LoadedModel


class Run:
    """One run of a notebook, under papermill or by hand.

    Make it in a cell above the parameters, call `check_parameters` in the cell below them, and
    call `record` at the end. A misspelt or impossible parameter then stops the notebook before it
    computes, and a sweep finds its results.

    Parameters
    ----------
    name : str
        The notebook's name, without ``.ipynb``.

    Attributes
    ----------
    model : Model or None
        After the check, the model in ``model_file``, with any values that were passed for its
        parameters or for ``omega``.
    sbml : tuple or None
        If that file is SBML, what `switchlib.read_sbml` finds at those values, with its start.

    Raises
    ------
    ValueError
        Outside a notebook.

    Examples
    --------
    Each paragraph is one cell of a notebook, and the second is tagged ``parameters``.

    >>> from switchlib.runs import Run
    >>> run = Run("noise")  # doctest: +SKIP

    >>> omega: float = 100  # system size, in (0, inf)
    >>> output_dir: str = "output"  # folder for the results

    >>> run.check_parameters()  # doctest: +SKIP

    >>> run.record({"noise": omega**-0.5})  # doctest: +SKIP

    Now ``output/noise.json`` holds ``{"omega": 100.0}`` under ``parameters``, and
    ``{"noise": 0.1}`` under ``results``.
    """

    def __init__(self, name: str) -> None:
        from IPython.core.getipython import get_ipython

        shell = get_ipython()
        if shell is None:
            raise ValueError("Run works only in a notebook. Use Jupyter or papermill.")
        self._shell = cast(Any, shell)
        self.model: switchlib.Model | None = None
        self.sbml: LoadedModel | None = None
        self._name = name
        self._session = session_of(self._shell)
        self._first_cell = len(self._shell.history_manager.input_hist_raw) - 1
        self._injected: dict[str, Any] = {}  # what papermill passed
        self._variables: dict[str, Any] = {}  # the parameters, as the last check left them
        self._record: dict[str, Any] = {}
        self._stop_intercepting()
        self._shell.input_transformers_cleanup.append(self._intercept)

    def check_parameters(self) -> None:
        """Give each parameter its declared type, and refuse unknown names and impossible values.

        A line of the parameters cell reads ``omega: float = 150.0  # system size, in (0, inf)``,
        where the interval is optional. A parameter named ``*_file`` is an input file. The
        notebook's variables are replaced by the converted values, so ``"1/3"`` becomes a number.
        An error in a later cell names the values that were passed.

        The types are ``float``, ``int``, ``str``, ``bool``, and lists of the first three, for which
        one value is a list of one. Where a default is an array, a tuple or a ``Path``, the value
        takes that type.

        Raises
        ------
        ValueError
            If a name is unknown, a value is unreadable or out of range, a file is missing, or the
            parameters cell computes with a parameter that was passed.
        """
        self._shell.set_custom_exc((), None)  # that of an earlier check
        declared = self._declared()
        given = {name: self._shell.user_ns[name] for name in declared} | self._injected
        own = self._own_values(given, declared)
        files = {}
        for name, value in own.items():
            if name.endswith("_file") and value:
                files[name] = find_input(name, value, Path())

        # A model file adds its parameters to those that may be passed.
        model = sbml = None
        of_model = {}
        if "model_file" in files:
            model, sbml = _read_model(files["model_file"])
            of_model = model_parameters(model, declared)
        values = _checked_values(given, declared | of_model)
        model_values = {name: values[name] for name in of_model}
        self._folder = output_folder(own.get("output_dir", "."))
        SAVE_CHECKS[self._folder.absolute()] = self._session.require_fresh

        changes = {name.removeprefix(MODEL_PREFIX): value for name, value in model_values.items()}
        if model:
            model = model.replace(**changes)
        if sbml:
            sbml = _sbml_at(files["model_file"], sbml, changes)
            model = sbml.model
        self.model = model
        self.sbml = sbml

        self._variables = dict(own)
        for name, path in files.items():
            kind = type(own[name])  # text or a Path, as the notebook has it
            self._variables[name] = kind(path)
        self._shell.user_ns.update(self._variables)
        self._record = {
            "notebook": self._name,
            "parameters": {name: value for name, value in values.items() if name != "output_dir"},
            "seed": own.get("seed"),
            "inputs": {name: digest(path.read_bytes()) for name, path in files.items()},
            "versions": versions(),
        }
        self._start_watching(files, model_values)
        self._blame_errors_on(values)
        # From now on the notebook's own parameters are whatever its variables hold.
        self._injected = {name: given[name] for name in self._injected if name in of_model}
        self._stop_intercepting()

    def save(self, figure: "Figure", **tables: Any) -> None:
        """Save a finished figure under the notebook's name in ``output_dir``, and show it.

        The files and the `tables` are those of `switchlib.plot.save`. The notebook shows the saved
        picture, which spares it drawing another. A figure in a window or a widget stays open.
        Where `record` would refuse, so does this, and nothing is written.

        Parameters
        ----------
        figure
            The Matplotlib figure to save.
        **tables
            The plotted data, each as a DataFrame or a dict of columns. The key names its CSV file.
        """
        import matplotlib.pyplot as plt
        from IPython.display import Image, display

        self._require_check("save")
        switchlib.plot.save(figure, self._name, self._folder, **tables)
        if "inline" in plt.get_backend():
            plt.close(figure)
            picture = self._folder / f"{self._name}.png"
            display(Image(filename=picture, width=round(figure.bbox.width)))

    def record(self, results: Mapping[str, Any]) -> None:
        """Save the headline numbers, with the parameters, the seed and the package versions.

        The record goes to ``NAME.json`` in ``output_dir``. It is also kept in the metadata of this
        cell's output, under ``switchlib``. Its keys are these:

        ``notebook``
            The notebook's name.
        ``results``
            The numbers by name. Those that JSON lacks are ``"inf"``, ``"-inf"`` and ``"nan"``.
        ``parameters``, ``seed``
            The values used, defaults included.
        ``reassigned``
            Only if the notebook gave a parameter a new value, as in ``omega *= 2``: that value.
        ``inputs``
            The SHA-256 of each input file.
        ``versions``
            Those of Python, the main packages and switchlib, and a fingerprint of its source.

        Parameters
        ----------
        results : mapping
            Numbers or short texts, by name. A later call adds to them.

        Raises
        ------
        ValueError
            If a result is neither, or if the record would not be true: a parameter or an input
            file was changed, and the cells that depend on it have not all been run again. This
            check follows the names of variables, so it misses an object that is changed in place.
        """
        from IPython.display import publish_display_data

        self._require_check("record")
        self._session.require_fresh()
        new = {str(name): _plain(name, value) for name, value in results.items()}
        self._record["results"] = self._record.get("results", {}) | new
        record = _strict_json(self._record | self._session.reassigned())
        text = json.dumps(record, indent=1) + "\n"
        write_whole(self._folder / f"{self._name}.json", text.encode())
        publish_display_data({"text/html": ""}, {RECORD_KEY: record})

    def _require_check(self, verb: str) -> None:
        if not self._record:
            raise ValueError(
                f"Call check_parameters(), below the parameters cell, before {verb}()."
            )

    def _declared(self) -> dict[str, Parameter]:
        """What the parameters cell declares.

        A kernel sees no tags, so any cell of typed assignments could be that cell. Those count
        that set a name known to be a parameter. Failing that all do, so that none is left out.
        """
        history = self._shell.history_manager.input_hist_raw
        cells = _typed_cells(history[self._first_cell :])
        if not cells:  # this object was made below the parameters cell
            cells = _typed_cells(history)[-1:]
        known = {"output_dir", *self._injected, *self._variables}
        cells = [cell for cell in cells if known & cell.keys()] or cells
        # The fullest cell has the last word on types and ranges, and of equals the latest.
        declared: dict[str, Parameter] = {}
        for cell in sorted(cells, key=len):
            declared |= {name: cell[name] for name in cell if name in self._shell.user_ns}
        if not declared:
            raise ValueError("Run the parameters cell first, with lines such as 'd: float = 1.0'.")
        return declared

    def _own_values(self, given: dict[str, Any], declared: dict[str, Parameter]) -> dict[str, Any]:
        """The values of the notebook's own parameters, each in its type."""
        own = read_values({name: given[name] for name in declared}, declared)
        injected = {name: own[name] for name in self._injected if name in declared}
        require_independent(injected, declared)
        for name, value in injected.items():
            if declared[name].is_computed:
                default = self._shell.user_ns[name]
                own[name] = as_type_of(default, value, name)
        return own

    def _start_watching(self, files: dict[str, Path], model_values: dict[str, Any]) -> None:
        """Tell the session which variables hold which parameters. This object holds the model's."""
        held = {name: {name: value} for name, value in self._variables.items()}
        in_model = {f"the model's {name}": value for name, value in model_values.items()}
        for name, content in self._record["inputs"].items():
            held[name][f"the file {name}"] = content
            if name == "model_file":
                in_model[f"the file {name}"] = content
        for name, value in self._shell.user_ns.items():
            if value is self:
                held[name] = in_model
        self._session.note_check(held, files)

    def _blame_errors_on(self, values: dict[str, Any]) -> None:
        """Name the passed values in any later error. The library's refusals speak of a model."""
        passed = [name for name in self._injected if name != "output_dir"]
        settings = ", ".join(f"{name}={as_text(values[name])}" for name in passed)

        def handler(shell: Any, kind: type, error: Exception, *_: Any, **__: Any) -> None:
            if isinstance(error, ValueError):
                error.args = (f"With {settings}: {error}",)
            else:  # other kinds may not make their message from `args`
                error.add_note(f"The notebook was given {settings}.")
            shell.showtraceback()

        if passed:
            self._shell.set_custom_exc((Exception,), handler)

    def _intercept(self, lines: list[str]) -> list[str]:
        """Hold back papermill's cell, where ``lambda = 2`` would fail and ``plt = 2`` do harm."""
        cell = "".join(lines)
        if not cell.startswith(INJECTED_HEADING) or declarations(cell):
            return lines
        _, *parts = re.split(r"(?m)^([^\s#][^=\n]*?) = ", cell)
        names = parts[::2]
        values = map(_literal, parts[1::2])
        self._injected = dict(zip(names, values, strict=True))
        return ["pass\n"]

    def _stop_intercepting(self) -> None:
        """Remove the interception of this object, or of one that an earlier cell made."""
        steps = self._shell.input_transformers_cleanup
        steps[:] = [step for step in steps if not isinstance(getattr(step, "__self__", None), Run)]


def _typed_cells(cells: list[str]) -> list[dict[str, Parameter]]:
    return [found for found in map(declarations, cells) if found]


def _checked_values(given: Mapping[str, Any], known: Mapping[str, Parameter]) -> dict[str, Any]:
    values = {name: each.default for name, each in known.items()} | read_values(given, known)
    for name, value in values.items():
        known[name].check(value)
    return values


def _read_model(file: Path) -> "tuple[switchlib.Model, LoadedModel | None]":
    """The model, and all that was read with it if the file is SBML."""
    from switchlib._toolbox.files.sbml.verbs import is_sbml  # no figure of the paper comes here

    if is_sbml(file):
        sbml = switchlib.read_sbml(file)
        return sbml.model, sbml
    return switchlib.load_model(file), None


def _sbml_at(file: Path, sbml: "LoadedModel", values: Mapping[str, float]) -> "LoadedModel":
    """The file at other values, which its start and its sizes may follow."""
    stated = {**sbml.model.parameters, "omega": sbml.model.omega}
    changes = {name: value for name, value in values.items() if value != stated[name]}
    if not changes:
        return sbml
    omega = changes.pop("omega", None)
    return switchlib.read_sbml(file, omega=omega, parameters=changes)


def _literal(text: str) -> Any:
    """The value that papermill wrote as `text`. It spells infinity as ``float('inf')``."""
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


def _strict_json(content: Any) -> Any:
    """`content` with text in place of all that JSON lacks, such as infinities and NaN."""
    loose = json.dumps(content, default=repr)
    return json.loads(loose, parse_constant=lambda word: str(float(word)))
