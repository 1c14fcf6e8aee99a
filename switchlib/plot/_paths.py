"""A trajectory as a picture: each species against time, over the shades of the environments."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from switchlib.plot._style import amount_label, chosen_species, colour, drawn_before, look
from switchlib.trajectory import Trajectory

#: More runs than this hide each other.
_MAX_RUNS = 5
#: A PDMP's colours begin this far along the palette, so that it shows against a simulation.
_PDMP_COLOUR = 2


def trajectory(
    path: Trajectory,
    ax: Axes | None = None,
    *,
    species: str | Sequence[str] | None = None,
    shade: bool = True,
    **style: Any,
) -> Axes:
    """Draw each species against time, as in Fig. 1. Of several runs, the first five are drawn.

    Parameters
    ----------
    path : Trajectory
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is the current axes.
    species : str or sequence of str, optional
        Which to draw. The default is all.
    shade : bool, optional
        Whether to tint the background by environment. The first environment stays white.
        Several runs have no common environment, and are never shaded.
    **style
        Matplotlib properties of the lines.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If there is no such species.

    Examples
    --------
    >>> import switchlib as sw
    >>> from matplotlib.figure import Figure
    >>> path = sw.ssa.simulate(sw.paper.linear(), range(30), x0=1, rng=1)
    >>> ax = sw.plot.trajectory(path, Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['Environment G1', 'Simulation']
    """
    ax = ax or plt.gca()
    environment_by_run = np.atleast_2d(path.environment)
    is_one_run = len(environment_by_run) == 1
    if shade and is_one_run:
        _shade(ax, path.t, environment_by_run[0], path.environments)

    kind = f"{path.method} path"
    earlier = drawn_before(ax, kind)
    defaults: dict[str, Any] = {
        "label": look(path.method, earlier)["label"],
        "alpha": 1.0 if is_one_run else 0.6,
    }
    if path.method == "pdmp":
        first_colour = _PDMP_COLOUR
        defaults.update(linewidth=1.4, drawstyle="default")
    else:
        first_colour = 0
        defaults.update(linewidth=0.7, drawstyle="steps-post")

    names = chosen_species(species, default=path.species)
    for index, name in enumerate(names):
        defaults["color"] = colour(first_colour + earlier + index)
        if len(names) > 1:
            defaults["label"] = name
        runs = np.atleast_2d(path[name])[:_MAX_RUNS]
        lines = ax.plot(path.t, runs.T, **defaults | normalize_kwargs(style, Line2D))
        lines[0].set_gid(style.get("gid", kind))
        for line in lines[1:]:
            line.set_label("_another run")  # the underscore keeps it out of the legend
    if len(names) > 1:
        ax.legend()
    ax.margins(x=0)
    ax.set(xlabel="time $t$", ylabel=amount_label(path, names))
    return ax


def _shade(ax: Axes, t: np.ndarray, environment: np.ndarray, names: tuple[str, ...]) -> None:
    """Tint each spell between two switches by its environment, unless that is the first one."""
    after_switch = np.flatnonzero(np.diff(environment)) + 1
    starts = np.r_[0, after_switch]
    durations = np.diff(t[starts], append=t[-1])
    spells = np.column_stack([t[starts], durations])
    for index, name in enumerate(names[1:], start=1):
        ax.broken_barh(
            spells[environment[starts] == index].tolist(),
            yrange=(0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=colour(index),
            alpha=0.18,
            label=f"Environment {name}",
        )
