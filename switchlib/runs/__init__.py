"""`Run`, with which a notebook checks its parameters and records its results."""

from switchlib.runs._run import Run

__all__ = ["Run"]
