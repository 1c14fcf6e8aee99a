"""A figure's files: the picture in two formats, and the tables of its data."""

import io
import os
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from switchlib._checks import output_folder
from switchlib._saving import SAVE_CHECKS, write_whole

#: Sharp on a dense screen at the width of the book's pages.
_DOTS_PER_INCH = 200


def save(figure: Figure, name: str, output_dir: str | os.PathLike[str], **tables: Any) -> None:
    """Save a figure as ``NAME.pdf`` and ``NAME.png``, and each table as ``NAME_KEY.csv``.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        What to save.
    name : str
        The start of each file's name. Files of the same name are replaced.
    output_dir : str or path
        The folder, which is made if need be.
    **tables : pandas.DataFrame or dict of columns
        The plotted data.

    Raises
    ------
    ValueError
        If `output_dir` is a file, or lies in one. Also if it is that of a notebook's
        `switchlib.runs.Run`, whose parameters have changed since the figure's data were computed.

    Examples
    --------
    >>> import os, tempfile
    >>> import switchlib as sw
    >>> from matplotlib.figure import Figure
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sw.plot.save(Figure(), "line", folder, ends={"x": [0, 1]})
    ...     sorted(os.listdir(folder))
    ['line.pdf', 'line.png', 'line_ends.csv']
    """
    frames = {key: pd.DataFrame(table) for key, table in tables.items()}
    folder = output_folder(output_dir)
    if require_fresh := SAVE_CHECKS.get(folder.absolute()):
        require_fresh()
    # Both pictures are drawn before any file is touched, since drawing can fail.
    pdf = io.BytesIO()
    png = io.BytesIO()
    # Without a date in it, the same figure gives the same file.
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    write_whole(folder / f"{name}.pdf", pdf.getvalue())
    write_whole(folder / f"{name}.png", png.getvalue())
    for key, frame in frames.items():
        write_whole(folder / f"{name}_{key}.csv", frame.to_csv(index=False).encode())
