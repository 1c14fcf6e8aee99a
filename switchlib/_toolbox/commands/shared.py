"""What the commands share: paths, the option ``--jobs``, and errors without a traceback."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

#: The type of an argument or an option that names a file or a folder.
PATH = click.Path(path_type=Path)
jobs_option = click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Use N cores.  [default: all]"
)
#: Taken as Ctrl-C: a polite kill, as by a cluster's scheduler, a closed terminal, and Ctrl-Break.
_STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP", "SIGBREAK")]


@contextmanager
def plain_messages(kept: str = "") -> Iterator[None]:
    """Report warnings, bad input and Ctrl-C with no traceback.

    `kept` tells the user what an interruption has left, in place of any notes on it.
    """
    # One that is ignored, as under nohup, stays so.
    fatal = [each for each in _STOP_SIGNALS if signal.getsignal(each) == signal.SIG_DFL]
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
        notes = " ".join(getattr(stop, "__notes__", []))
        click.echo(f"Stopped. {kept or notes}".strip(), err=True)
        raise SystemExit(128 + signal.SIGINT) from None
    finally:
        for each in fatal:
            signal.signal(each, signal.SIG_DFL)
