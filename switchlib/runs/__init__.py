"""`Run`, with which a notebook checks its parameters and records its results.

All of this runs inside the notebook's kernel.

- `_parameters` reads what the parameters cell declares, and `_values` the values that are passed.
- `_origins` follows those values through the cells, so that a stale result is not recorded.
- `_provenance` finds the input files, and gives the fingerprints and versions for the record.

Outside, a sweep or a build in `_toolbox` hands notebooks to papermill. It shares only the reading
of a parameters cell, and the record that comes back in the executed notebook.
"""

from switchlib.runs._run import Run

__all__ = ["Run"]
