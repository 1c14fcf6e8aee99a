"""A population whose reaction rates are set by a randomly switching environment."""

from switchlib.model._model import Model

__all__ = ["Model"]
