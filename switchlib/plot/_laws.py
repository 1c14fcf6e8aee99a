"""A distribution as a picture, and as the table of what the picture shows."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from switchlib._numerics.constants import WHOLE
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import UNDRAWN
from switchlib.plot._style import amount_label, chosen_species, drawn_before, look

#: More counts than this would only slow the drawing, so they are thinned.
_MAX_COUNTS = 100_000
#: A histogram with more bars than this would be a blot.
_MAX_BARS = 300
#: More markers than this would overlap, so they are thinned.
_MAX_MARKERS = 60
#: The gap between thinned markers, along the curve, as a share of the axes' diagonal.
_MARKER_GAP = 0.035
#: The points on the curve of a density.
_CURVE_POINTS = 800
#: A density may diverge in this share of its range at either end, which must not set the scale.
_END_SHARE = 0.02
#: A law whose width is less than this share of its position is a single point.
_POINT_SHARE = 1e-9
#: Where a law reaches beyond this count, the theory's values next to n = 0 do not set the scale.
_FEW_MOLECULES = 5


def distribution(
    law: Distribution,
    ax: Axes | None = None,
    *,
    species: str | Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    """Draw a distribution as a density in concentration, Π(x) = Ω P(n).

    A simulation is a histogram, an exact law is dots, a PDMP is a dashed line and the
    theory is a solid line, so several can share one set of axes. Each further law from the same
    method gets another colour, and a number in the legend. A spike at zero that would flatten the
    rest runs off the top, and its probability is written beside it.

    Two species are drawn as the smallest regions that hold 50%, 80% and 95% of the
    probability. These are filled for an exact law or a simulation, and outlined for the
    theory or a PDMP, so where two laws agree the lines follow the edges of the shades.

    Parameters
    ----------
    law : Distribution
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is the current axes.
    species : str or pair of str, optional
        One species, or two for the horizontal and vertical axes. The default is the first two.
    **style
        Matplotlib properties, such as ``color`` or ``label``.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        Unless `species` names one or two of the law's species.

    Examples
    --------
    >>> import switchlib as sw
    >>> from matplotlib.figure import Figure
    >>> ax = Figure().subplots()
    >>> for solver in (sw.master, sw.lna):
    ...     ax = sw.plot.distribution(solver.stationary(sw.paper.dimer()), ax)
    >>> ax.get_legend_handles_labels()[1]
    ['Exact', 'Theory']
    """
    names = chosen_species(species, default=law.species[:2])
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise ValueError(f"species must be one name or two different names, not {species!r}.")
    # An unknown name is refused here, before any axes are made.
    marginals = [law.marginal(name) for name in names]
    ax = ax or plt.gca()
    kind = f"{law.method} law"
    defaults = look(law.method, earlier=drawn_before(ax, kind))
    style = defaults | {"gid": kind} | normalize_kwargs(style, Line2D)
    if len(names) == 1:
        _draw_one_species(marginals[0], ax, style)
        ax.set(xlabel=amount_label(law, names), ylabel="probability density")
    else:
        from switchlib.plot._regions import draw_regions  # SciPy's image filters are slow to load

        horizontal, vertical = names
        draw_regions(law, (horizontal, vertical), ax, style)
        ax.set(xlabel=amount_label(law, [horizontal]), ylabel=amount_label(law, [vertical]))
    return ax


def densities(**laws: Distribution) -> pd.DataFrame:
    """Tabulate distributions side by side, at the concentration x = n/Ω of each whole count.

    A range of more than 100,000 counts is thinned evenly to that many rows.

    Parameters
    ----------
    **laws : Distribution
        Distributions of one species, by the name of their column.

    Returns
    -------
    pandas.DataFrame
        The concentration ``x``, and each law's `Distribution.pdf` there.

    Raises
    ------
    ValueError
        If there is no law, if one has several species, or if their system sizes differ.

    Examples
    --------
    >>> import switchlib as sw
    >>> poisson = sw.master.stationary(sw.Model(["-> A; 1", "A -> ; 1"]))
    >>> sw.plot.densities(exact=poisson).head(3).round(3)
         x  exact
    0  0.0  0.368
    1  1.0  0.368
    2  2.0  0.184
    """
    sizes = {law.omega for law in laws.values()}
    if len(sizes) != 1:
        raise ValueError("densities needs one or more distributions, all with the same omega.")
    omega = sizes.pop()
    x = _visible_counts(*laws.values()) / omega
    columns = {name: law.pdf(x) for name, law in laws.items()}
    return pd.DataFrame({"x": x} | columns)


def _visible_counts(*laws: Distribution) -> np.ndarray:
    """Evenly spaced counts that cover all but the far tails of every law."""
    ends = np.array([law.quantile([UNDRAWN, 1 - UNDRAWN]) * law.omega for law in laws])
    low = max(round(ends.min()), 0)
    high = round(ends.max())
    stride = 1 + (high - low) // _MAX_COUNTS
    return np.arange(low, high + 1, stride)


def _draw_one_species(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    earlier_top = ax.dataLim.y1
    if law.method == "ssa":
        _draw_bars(law, ax, style)
    elif law.discrete:
        _draw_dots(law, ax, style)
    else:
        _draw_curve(law, ax, style)
    if ceiling := _spike_ceiling(law):
        # The spike runs off the top, but whatever was drawn earlier stays in view.
        ax.dataLim.y1 = max(earlier_top, ceiling)
        _name_spike(ax, f"{style['label'] or law.method}: $P(0) = {law.pmf(0):.2f}$")
    ax.update_datalim([(0, 0)], updatex=False)  # the vertical axis starts at zero
    ax.autoscale_view()


def _draw_bars(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    """Each bar holds the same whole number of counts, or their heights would alternate."""
    counts = _visible_counts(law)
    width = 1 + np.ptp(counts) // _MAX_BARS
    starts = np.arange(counts[0], counts[-1] + width + 1, width)
    edges = (starts - 0.5) / law.omega
    heights = np.diff(law.cdf(edges)) / np.diff(edges)
    ax.stairs(heights, edges, **style)


def _draw_dots(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    x = _visible_counts(law) / law.omega
    if len(x) > _MAX_MARKERS:
        style = {"markevery": _MARKER_GAP} | style
    ax.plot(x, law.pdf(x), **style)


def _draw_curve(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    low, high = law.quantile([UNDRAWN, 1 - UNDRAWN])
    if np.isclose(low, high, rtol=_POINT_SHARE, atol=WHOLE / law.omega):
        ax.axvline(low, **style)
        return

    # Densities are sharpest at their ends, so the points crowd there.
    angles = np.linspace(0, np.pi / 2, _CURVE_POINTS + 2)[1:-1]
    share = np.sin(angles) ** 2
    x = low + share * (high - low)
    density = law.pdf(x)

    if law.method == "pdmp":
        away_from_ends = (share > _END_SHARE) & (share < 1 - _END_SHARE)
        top = density[away_from_ends].max()
        # The curve drops to zero at both ends.
        x = np.r_[low, x, high]
        density = np.pad(density, 1)
    elif high * law.omega > _FEW_MOLECULES:
        # The theory's Gaussians may shrink to no width at n = 0, and so grow without bound.
        away_from_zero = np.abs(x) * law.omega > 0.5
        top = density[away_from_zero].max()
    else:
        top = density.max()

    # Unlike `ax.plot`, this leaves the scale alone, so that it can be set by `top`.
    line = ax.add_artist(Line2D(x, density, **style))
    line.sticky_edges.y.append(0)
    ax.update_datalim([(low, 0), (high, top)])


# A spike at n = 0 ---------------------------------------------------------------------------------


#: A spike that holds less probability than this is unimportant, and is left alone.
_MIN_SPIKE_MASS = 0.02
#: One that holds more than this is left alone too, because it is what there is to see.
_MAX_SPIKE_MASS = 0.9
#: So is the spike of a law that reaches no further than this count.
_SPIKE_REACH = 20
#: The spike's flank covers this share of the range. What lies beyond is the rest of the law.
_FLANK = 0.03
#: Points at which to look for the top of the rest.
_SPIKE_PROBES = 200
#: The ceiling lies this factor above the top of the rest.
_SPIKE_HEADROOM = 1.5
#: A spike is cut off only if it is this many times higher than the ceiling.
_SPIKE_HEIGHT = 3


def _spike_ceiling(law: Distribution) -> float | None:
    """The height at which to cut off a spike at n = 0, if it would flatten the rest."""
    if law.method == "pdmp":
        return None
    mass = law.pmf(0)
    if not _MIN_SPIKE_MASS < mass < _MAX_SPIKE_MASS:
        return None
    end = law.quantile(1 - UNDRAWN)
    if end * law.omega <= _SPIKE_REACH:
        return None
    foot = max(_FLANK * end, 1 / law.omega)
    rest = np.linspace(foot, end, _SPIKE_PROBES)
    ceiling = _SPIKE_HEADROOM * law.pdf(rest).max()
    if mass * law.omega > _SPIKE_HEIGHT * ceiling:
        return ceiling
    return None


def _name_spike(ax: Axes, note: str) -> None:
    """Write at the top of the spike, below the notes of any laws drawn earlier."""
    earlier_notes = drawn_before(ax, "spike")
    ax.annotate(
        note,
        xy=(0, 1),
        xycoords=ax.get_xaxis_transform(),
        xytext=(8, -9 - 10 * earlier_notes),
        textcoords="offset points",
        size="small",
        gid="spike",
    )
