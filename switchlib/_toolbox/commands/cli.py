"""The ``switchlib`` command. Each command imports what it needs, so that --help is quick."""

import io
import sys
from pathlib import Path

import click

from switchlib._toolbox.commands.fit import fit
from switchlib._toolbox.commands.shared import PATH, jobs_option, plain_messages

_KEPT = "What had finished is kept, and the same command goes on."


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="switchlib")
def main() -> None:
    """Run the notebooks of the switchlib book."""
    # A console in a code page such as Windows-1252 cannot show every name or message.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


main.add_command(fit)


@main.command()
@click.argument("folder", type=PATH)
def init(folder: Path) -> None:
    """Make an editable copy of the book in FOLDER."""
    from switchlib._toolbox.book.build import init_book

    with plain_messages(_KEPT):
        init_book(folder)
    click.echo(f"The book is in {folder}. Run 'switchlib build' there.")


@main.command()
@click.option("--quick", is_flag=True, help="Sample a tenth as much, for a noisier draft.")
@click.option("--force", is_flag=True, help="Execute every notebook, changed or not.")
@jobs_option
def build(quick: bool, force: bool, jobs: int | None) -> None:
    """Execute the notebooks that changed, and build the book.

    Run this in the folder that holds _config.yml, _toc.yml and book/. The result is
    _build/html/index.html. An error or a warning, in a cell or a page, fails the build.
    """
    from switchlib._toolbox.book.build import build_book

    with plain_messages(_KEPT):
        index = build_book(Path(), quick=quick, cores=jobs, force=force)
    click.echo(f"The book is ready: {index}")


@main.command()
@click.argument("notebook")
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=A,B,C",
    help="Values to try, or a range: lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT. Repeatable.",
)
@click.option("--set", "fix", multiple=True, metavar="NAME=VALUE", help="A value for every run.")
@click.option(
    "--table",
    type=PATH,
    metavar="FILE",
    help="A CSV file with a column for each parameter and a row for each run.",
)
@click.option("--out", type=PATH, required=True, metavar="DIR", help="Where to save.")
@click.option("--seed", default=1, show_default=True, help="Each run's seed follows from this.")
@click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True),
    metavar="SECONDS",
    help="Give up on a run after this long.",
)
@jobs_option
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option(
    "--if-changed",
    type=click.Choice(["stop", "rerun", "keep"]),
    default="stop",
    show_default=True,
    help="What to do if DIR holds results from another version of the notebook or library.",
)
def sweep(
    notebook: str,
    vary: tuple[str, ...],
    fix: tuple[str, ...],
    table: Path | None,
    out: Path,
    seed: int,
    timeout: float | None,
    jobs: int | None,
    scheduler: str | None,
    if_changed: str,
) -> None:
    """Run NOTEBOOK for every combination of parameters.

    NOTEBOOK is a path, or a name from the book such as fig07. Runs that DIR already holds are
    not repeated. The exit status is 1 if any run failed.

    \b
    switchlib sweep fig07 --vary omega=50,150,500 --vary d=1,2 --out runs/dimer
    """
    from switchlib._toolbox.sweep.run import plan_sweep, run_sweep

    if jobs and scheduler:
        raise click.UsageError("With --scheduler, the workers set the number of runs. Drop --jobs.")
    with plain_messages(_KEPT):
        plans = plan_sweep(notebook, vary, fix, table, seed, timeout)
        entries = run_sweep(plans, out.expanduser(), jobs, scheduler, if_changed)
    click.echo(f"The results are in {out / 'results.csv'} and {out / 'index.html'}")
    if failed := sum(entry["status"] != "ok" for entry in entries):
        raise click.ClickException(f"{failed} of {len(entries)} runs failed.")
