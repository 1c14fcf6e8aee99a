"""Notebook runs, sweeps and the book's build.

Notebooks import `Run`. For the rest, the ``switchlib`` command is the interface.
"""

from switchlib.runs._run import Run

__all__ = ["Run"]
