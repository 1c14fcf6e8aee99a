"""The flow of one species as a picture: a line for each environment, with arrows along it."""

from collections.abc import Iterable
from itertools import chain, pairwise

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from switchlib import pdmp
from switchlib.model import Model
from switchlib.plot._style import colour

#: The line runs this factor beyond the last fixed point.
_OVERRUN = 1.2
#: Arrows along the whole line.
_ARROWS = 6
#: A stretch with room for less than this share of an arrow gets none.
_SLIVER = 0.2


def flow(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the direction of the flow dφ/dt = v_σ(φ) in each environment, as in Fig. 2.

    Stable fixed points are filled, unstable ones are open, and modes are shaded, as in Fig. 9. See
    the chapter "The stationary PDMP".

    Parameters
    ----------
    model : Model
        A model of one species, with constant rates.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is the current axes.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the model has several species, or rates that depend on the time.

    Examples
    --------
    >>> import switchlib as sw
    >>> from matplotlib.figure import Figure
    >>> ax = sw.plot.flow(sw.paper.linear(), Figure().subplots())
    >>> [label.get_text() for label in ax.texts]
    ['0.333', '1.67']
    """
    fixed_points = pdmp.fixed_points(model)
    ax = ax or plt.gca()
    all_points = chain.from_iterable(fixed_points.values())
    end = _OVERRUN * max((point.phi for point in all_points), default=0)
    if end == 0:  # nothing sets a scale
        end = 1.0
    for low, high in pdmp.modes(model):
        ax.axvspan(low, high, color="0.9", zorder=0)
    # Each environment's line is drawn at the height of its index.
    for environment, points in enumerate(fixed_points.values()):
        ax.axhline(environment, color=colour(environment), linewidth=1.2)
        _draw_arrows(ax, model, environment, points, end)
        _draw_points(ax, environment, points)
    names = [str(name) for name in fixed_points]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(0, end), ylim=(-0.5, len(names) - 0.2), xlabel=r"concentration $\phi$")
    return ax


def _draw_arrows(
    ax: Axes, model: Model, environment: int, points: Iterable[pdmp.FixedPoint], end: float
) -> None:
    """Cut each stretch between fixed points into equal parts, with an arrow amid each."""
    stops = [0.0, *(point.phi for point in points), end]
    for left, right in pairwise(stops):
        parts = int(np.ceil(_ARROWS * (right - left) / end - _SLIVER))
        middles = np.linspace(left, right, 2 * parts + 1)[1::2]
        for phi in middles:
            if drift := model.drift(phi, environment):
                arrow = ">" if drift > 0 else "<"
                ax.plot(phi, environment, marker=arrow, color=colour(environment), markersize=6)


def _draw_points(ax: Axes, environment: int, points: Iterable[pdmp.FixedPoint]) -> None:
    for phi, stable in points:
        face = "black" if stable else "white"
        ax.plot(phi, environment, "o", color="black", markerfacecolor=face, clip_on=False, zorder=3)
        ax.annotate(
            f"{phi:.3g}",
            xy=(phi, environment),
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
        )
