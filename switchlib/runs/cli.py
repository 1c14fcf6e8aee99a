"""The ``switchlib`` command."""

from pathlib import Path

import click


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="switchlib")
def main() -> None:
    """Run the notebooks of the switchlib book."""


@main.command()
@click.option("--quick", is_flag=True, help="Sample a tenth as much, for a noisier draft.")
@click.option(
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Use N cores, one notebook on each.  [default: all]",
)
def build(quick: bool, jobs: int | None) -> None:
    """Execute every notebook and build the book.

    Run this in the folder that holds _config.yml, _toc.yml and book/. The result is
    _build/html/index.html. An error or a warning, in a cell or a page, fails the build.
    """
    from switchlib.runs._build import build_book  # here, so that --help is immediate

    try:
        index = build_book(Path(), quick=quick, cores=jobs)
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"The book is ready: {index}")
