"""``switchlib fit``: from a file of counts to estimates."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

import switchlib as sw
from switchlib._saving import write_whole
from switchlib._toolbox.commands.shared import PATH, jobs_option, plain_messages
from switchlib.model._parsing import parse_number
from switchlib.model._process import Process
from switchlib.runs._values import split_assignment

# Fitting, pandas and Matplotlib are imported where they are needed, so that --help is quick.

_TELEGRAPH = ["G0 -> G1; on", "G1 -> G0; off", "G1 -> G1 + A; synthesis", "A -> ; decay"]
_PICTURES = (".png", ".pdf", ".svg")


@click.command()
@click.argument("file", type=PATH)
@click.option(
    "--column", metavar="NAME", help="The column of counts: a name, or a position from 0."
)
@click.option(
    "--frequencies",
    metavar="NAME",
    help="FILE is a histogram, and this column holds the number of cells.",
)
@click.option(
    "--where",
    multiple=True,
    metavar="NAME=VALUE",
    help="Use only the cells that have this value there, one of A,B,C, or any (*). Repeatable.",
)
@click.option("--time", metavar="NAME", help="Fit a time course, with the times in this column.")
@click.option("--genes-in-rows", is_flag=True, help="FILE has a row for each gene.")
@click.option("--sheet", metavar="NAME", help="The sheet to read, if FILE is a workbook.")
@click.option(
    "--header/--no-header",
    default=None,
    help="Whether the first row holds names.  [default: if it has a word, or a name you ask for]",
)
@click.option(
    "--model",
    "model_file",
    type=PATH,
    metavar="FILE",
    help="A model of one species, as YAML or SBML.  [default: the telegraph gene]",
)
@click.option(
    "--free",
    multiple=True,
    metavar="A,B",
    help="Parameters to estimate.  [default: all but those set, and the unit of time]",
)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="Fix a parameter or omega. For one named in --free, this is a starting value.",
)
@click.option("--copies", default=1, show_default=True, help="Independent copies of the gene.")
@click.option(
    "--capture", default=1.0, metavar="P", help="Each molecule is seen with this probability."
)
@click.option(
    "--plot",
    type=PATH,
    metavar="FILE",
    help="Save the fit, drawn over the data, as .png, .pdf or .svg.",
)
@click.option("--all", "every_gene", is_flag=True, help="Fit every gene, and write a row for each.")
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="The table of --all. An unfinished one is resumed.  [default: fits.csv]",
)
@click.option(
    "--intervals",
    is_flag=True,
    help="Compute intervals where they are slow: with --all, or for a large time course.",
)
@jobs_option
def fit(
    *,
    file: Path,
    column: str | None,
    frequencies: str | None,
    where: tuple[str, ...],
    time: str | None,
    genes_in_rows: bool,
    sheet: str | None,
    header: bool | None,
    model_file: Path | None,
    free: tuple[str, ...],
    settings: tuple[str, ...],
    copies: int,
    capture: float,
    plot: Path | None,
    every_gene: bool,
    out: Path | None,
    intervals: bool,
    jobs: int | None,
) -> None:
    """Fit a model to the molecule counts of single cells in FILE.

    The telegraph gene switches at the rates `on` and `off`, and makes molecules at the rate
    `synthesis` while it is on. Each is lost at the rate `decay`, which is 1 unless you set it.
    """
    kept = ""
    if every_gene:
        out = out or Path("fits.csv")
        kept = f"The finished rows are in {out}, and the same command goes on from there."
    with plain_messages(kept):
        if every_gene:
            one_gene = {"--column": column, "--frequencies": frequencies, "--plot": plot}
            _refuse(one_gene, "is for one gene, and does not go with --all.")
        else:
            _refuse({"--out": out, "--jobs": jobs}, "goes only with --all.")
        inputs = [path.expanduser() for path in (file, model_file) if path]
        if out:
            out = _checked_output("--out", out, (".csv",), inputs)
        if plot:
            plot = _checked_output("--plot", plot, _PICTURES, inputs)

        values = dict(map(parse_setting, settings))
        model = sw.load_model(model_file) if model_file else telegraph()
        model = model.replace(**values)
        names = _free(model, free, values, timed=time is not None)
        reading: dict[str, Any] = {
            "where": _conditions(where),
            "by": _typed(time),
            "genes_in_rows": genes_in_rows,
            "sheet": sheet,
            "header": header,
        }
        fixed = [
            f"{name} = {value:g}" for name, value in model.parameters.items() if name not in names
        ]
        heading = f"{model_file or 'Telegraph gene'}, fixed: {', '.join(fixed) or 'nothing'}"

        if out:
            from switchlib._toolbox.commands.fit_table import FitSettings, fit_table
            from switchlib._toolbox.files.counts.read import read_genes

            common = FitSettings(model, names, copies, capture, intervals)
            summary = fit_table(read_genes(file, **reading), common, out, jobs)
            click.echo(f"{heading}\n{summary}")
            return

        counts = sw.read_counts(file, _typed(column), frequencies=_typed(frequencies), **reading)
        result = sw.fit(model, counts, free=names, copies=copies, capture=capture)
        if intervals:
            _ = result.intervals  # printing alone leaves out those that are slow
        click.echo(f"{file}: {_describe(counts)}\n{heading}\n\n{result}")
        if plot:
            _save_plot(result, plot, counts)


def telegraph() -> "sw.Model":
    return sw.Model(_TELEGRAPH, ["G0", "G1"], {"on": 1, "off": 1, "synthesis": 10, "decay": 1})


def parse_setting(text: str) -> tuple[str, float]:
    try:
        name, value = split_assignment("--set", text)
        return name, parse_number(value)
    except ValueError:
        raise ValueError(f"--set takes NAME=NUMBER, as in decay=0.5, not {text!r}.") from None


def _typed(column: str | None) -> "sw.NameOrPosition | None":
    return None if column is None else sw.NameOrPosition(column)


def _conditions(texts: tuple[str, ...]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        name, listed = split_assignment("--where", text)
        values = next(csv.reader([listed]))  # as in the file itself, quotes protect a comma
        conditions.setdefault(sw.NameOrPosition(name), []).extend(values or [""])
    return conditions


def _free(
    model: "sw.Model", given: tuple[str, ...], values: dict[str, float], *, timed: bool
) -> list[str]:
    """The names in --free, or else all that are not set and are not just the unit of time."""
    from switchlib._toolbox.fitting.roles import free_names, unit_of_time

    if names := " ".join(given).replace(",", " ").split():
        return free_names(model, names)
    names = free_names(model, [name for name in model.parameters if name not in values])
    if not Process(model).time_dependent:
        unit = unit_of_time(model, names).held
        return free_names(model, [name for name in names if name != unit])
    if not timed:
        raise ValueError("The model's rates depend on t. Name the column of times with --time.")
    return names


def _refuse(options: Mapping[str, object], reason: str) -> None:
    for option, value in options.items():
        if value is not None:
            raise ValueError(f"{option} {reason}")


def _checked_output(option: str, path: Path, suffixes: tuple[str, ...], inputs: list[Path]) -> Path:
    path = path.expanduser()
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{option} {path} would overwrite an input file. Choose another name.")
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{option} needs a file name that ends in {' or '.join(suffixes)}.")
    return path


def _describe(counts: Any) -> str:
    if not isinstance(counts, dict):
        return f"mean count {counts.mean():.5g}, variance {counts.var():.5g}"
    means = [group.mean() for group in counts.values()]
    span = f"times {min(counts):g} to {max(counts):g}"
    return f"{span}, mean counts {min(means):.5g} to {max(means):.5g}"


def _save_plot(result: "sw.Fit", plot: Path, counts: Any) -> None:
    from matplotlib import style
    from matplotlib.figure import Figure

    from switchlib._toolbox.fitting.display import new_panels

    picture = io.BytesIO()  # drawn in full before any file is touched
    with style.context(dict(sw.plot.STYLE)):
        figure = Figure()
        if isinstance(counts, dict):  # a time course
            result.plot(new_panels(figure, len(counts)))
        else:
            result.plot(figure.subplots())
        figure.savefig(picture, format=plot.suffix[1:].lower(), dpi=200)
    write_whole(plot, picture.getvalue())
    click.echo(f"Saved {plot}")
