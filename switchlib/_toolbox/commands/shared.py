"""What the commands share. `fit` is the command of that name, and `fit_table` its ``--all``."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

jobs_option = click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Use N cores.  [default: all]"
)
#: Taken as Ctrl-C: a polite kill, as by a cluster's scheduler, a closed terminal, and Ctrl-Break.
STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP", "SIGBREAK")]


@contextmanager
def plain_messages(kept: str = "") -> Iterator[None]:
    """Report warnings, bad input and Ctrl-C with no traceback.

    `kept` tells the user what an interruption has left, in place of any notes on it.
    """
    fatal = [s for s in STOP_SIGNALS if signal.getsignal(s) == signal.SIG_DFL]  # not under nohup
    for each in fatal:
        signal.signal(each, signal.default_int_handler)
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            yield
    except ValueError as error:
        raise click.ClickException(str(error)) from error
    except OSError as error:
        advice = "Mend that"
        if isinstance(error, PermissionError):  # which on Windows can mean either
            advice = "Check its permissions, or if it is open in a spreadsheet, close it"
        raise click.ClickException(f"{error}. {advice}, and repeat the command.") from error
    except KeyboardInterrupt as stop:
        notes = [kept] if kept else getattr(stop, "__notes__", [])
        click.echo(" ".join(["Stopped.", *notes]), err=True)
        raise SystemExit(128 + signal.SIGINT) from None
    finally:
        for each in fatal:
            signal.signal(each, signal.SIG_DFL)
