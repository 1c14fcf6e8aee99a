"""What the commands share. `fit` is the command of that name, and `fit_table` its ``--all``."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

jobs_option = click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Use N cores.  [default: all]"
)


@contextmanager
def plain_messages(kept: str = "") -> Iterator[None]:
    """Report warnings, bad input and Ctrl-C with no traceback. A polite kill is taken as Ctrl-C.

    `kept` tells the user what an interruption has left, in place of any notes on it.
    """
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            yield
    except ValueError as error:
        raise click.ClickException(str(error)) from error
    except OSError as error:
        raise click.ClickException(f"{error}. Mend that, and repeat the command.") from error
    except KeyboardInterrupt as stop:
        notes = [kept] if kept else getattr(stop, "__notes__", [])
        click.echo(" ".join(["Stopped.", *notes]), err=True)
        raise SystemExit(128 + signal.SIGINT) from None
    finally:
        signal.signal(signal.SIGTERM, before)
