"""What an SBML file holds: a model, and its start."""

from typing import NamedTuple

from switchlib.model import Model


class LoadedModel(NamedTuple):
    """What `read_sbml` found."""

    model: Model
    x0: dict[str, float]
    environment0: str | int
    volume: float
