"""Drawing, in one colour-blind-safe style. Importing this module changes no Matplotlib setting."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from switchlib import pdmp
from switchlib._checks import output_folder
from switchlib._numerics.constants import WHOLE
from switchlib._saving import SAVE_CHECKS, write_whole
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import UNDRAWN
from switchlib.model import Model
from switchlib.trajectory import Trajectory

# Okabe and Ito's palette.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
_, _, _GREEN, _VERMILION, _PURPLE, _SKY = _COLOURS

#: The book's Matplotlib settings, for ``plt.style.use`` or ``plt.style.context``.
STYLE: Mapping[str, Any] = MappingProxyType(
    {
        "axes.prop_cycle": plt.cycler(color=_COLOURS),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlelocation": "left",
        "axes.titlesize": "medium",
        "figure.constrained_layout.use": True,
        "figure.dpi": 150,
        "figure.figsize": (6.0, 3.4),
        "font.size": 10,
        "legend.frameon": False,
        "lines.linewidth": 1.6,
        "pdf.fonttype": 42,  # journals refuse the default Type 3 fonts
    }
)

_LOOKS: dict[str, dict[str, Any]] = {
    "ssa": {"label": "Simulation", "color": _SKY, "alpha": 0.45, "fill": True, "linewidth": 0},
    "master": {
        "label": "Exact",
        "color": "black",
        "linestyle": "none",
        "marker": "o",
        "markersize": 2.6,
        "zorder": 3,
    },
    "pdmp": {"label": "PDMP", "color": _GREEN, "linestyle": "--", "linewidth": 1.3},
    "lna": {"label": "Theory", "color": _VERMILION},
}


def _look(method: str) -> dict[str, Any]:
    """The Matplotlib properties of a method's law. A reader's own solver gets a plain line."""
    return _LOOKS.get(method, {"label": method, "color": _PURPLE})


def _colour(index: int) -> str:
    """The palette's colours in turn. Environment i has colour i wherever it is drawn."""
    return _COLOURS[index % len(_COLOURS)]


def _chosen_species(species: str | Sequence[str] | None, default: Sequence[str]) -> list[str]:
    """The names in a ``species=`` argument."""
    if species is None:
        return list(default)
    return [species] if isinstance(species, str) else list(species)


def _amount_label(result: Distribution | Trajectory, names: Sequence[str]) -> str:
    """The label of an axis that shows these species. At Ω = 1 a concentration is a count."""
    if len(names) == 1 < len(result.model.species):
        return f"{'count' if result.omega == 1 else 'concentration'} of {names[0]}"
    if result.omega == 1:
        return "count"
    return r"concentration $\phi$" if result.method == "pdmp" else "concentration $x$"


# Distributions ------------------------------------------------------------------------------------


#: More points than these would only slow the drawing, or blot it.
_MAX_COUNTS, _MAX_BARS, _MAX_MARKERS, _CURVE_POINTS = 100_000, 300, 60, 800
#: The gap between thinned markers, along the curve, as a share of the axes' diagonal.
_MARKER_GAP = 0.035
#: A density may diverge in this share of its range at either end, which must not set the scale.
_END_SHARE = 0.02
#: A law narrower than this share of its place, or than a trace of a molecule, is a single point.
_POINT_SHARE = 1e-9
#: Where a law reaches beyond this count, the theory's values next to n = 0 do not set the scale.
_FEW_MOLECULES = 5
#: A spike at n = 0 is cut off if it holds a probability in this range, and the law reaches beyond
#: this count. Otherwise it is unimportant, or it is what there is to see.
_SPIKE_MASS, _SPIKE_REACH = (0.02, 0.9), 20
#: The spike's flank covers this share of the range. The cut lies this factor above all the rest,
#: and is made only if the spike is this many times higher still.
_FLANK, _SPIKE_HEADROOM, _SPIKE_HEIGHT = 0.03, 1.5, 3
#: Points at which to look for the top of the rest.
_SPIKE_PROBES = 200


def distribution(
    law: Distribution,
    ax: Axes | None = None,
    *,
    species: str | Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    """Draw a distribution as a density in concentration, Π(x) = Ω P(n).

    A simulation is a histogram, an exact law is dots, a PDMP is a dashed line and the
    theory is a solid line, so several can share one set of axes. A spike at zero that would
    flatten the rest runs off the top, and its probability is written beside it.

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
    names = _chosen_species(species, law.species[:2])
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise ValueError(f"species must be one name or two different names, not {species!r}.")
    marginals = [law.marginal(name) for name in names]
    ax = ax or plt.gca()
    style = _look(law.method) | normalize_kwargs(style, Line2D)
    if len(names) == 2:
        from switchlib.plot._regions import draw_regions  # SciPy's image filters are slow to load

        draw_regions(law, (names[0], names[1]), ax, style)
        ax.set(xlabel=_amount_label(law, names[:1]), ylabel=_amount_label(law, names[1:]))
    else:
        _draw_one_species(marginals[0], ax, style)
        ax.set(xlabel=_amount_label(law, names), ylabel="probability density")
    return ax


def _visible_counts(*laws: Distribution) -> np.ndarray:
    """Evenly spaced counts that cover all but the far tails of every law."""
    ends = np.array([law.quantile([UNDRAWN, 1 - UNDRAWN]) for law in laws]) * laws[0].omega
    low, high = max(round(ends.min()), 0), round(ends.max())
    return np.arange(low, high + 1, 1 + (high - low) // _MAX_COUNTS)


def _draw_one_species(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    earlier_top = ax.dataLim.y1
    if law.method == "ssa":
        _draw_bars(law, ax, style)
    elif law.discrete:
        _draw_dots(law, ax, style)
    else:
        _draw_curve(law, ax, style)
    if ceiling := _ceiling(law):
        ax.dataLim.y1 = max(earlier_top, ceiling)
        _name_spike(ax, f"{style['label'] or law.method}: $P(0) = {law.pmf(0):.2f}$")
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()


def _draw_bars(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    """Each bar holds the same whole number of counts, or their heights would alternate."""
    counts = _visible_counts(law)
    width = 1 + np.ptp(counts) // _MAX_BARS
    edges = (np.arange(counts[0], counts[-1] + width + 1, width) - 0.5) / law.omega
    ax.stairs(np.diff(law.cdf(edges)) / np.diff(edges), edges, **style)


def _draw_dots(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    x = _visible_counts(law) / law.omega
    thinning: dict[str, Any] = {"markevery": _MARKER_GAP if len(x) > _MAX_MARKERS else None}
    ax.plot(x, law.pdf(x), **thinning | style)


def _draw_curve(law: Distribution, ax: Axes, style: dict[str, Any]) -> None:
    low, high = law.quantile([UNDRAWN, 1 - UNDRAWN])
    if np.isclose(low, high, rtol=_POINT_SHARE, atol=WHOLE / law.omega):
        ax.axvline(low, **style)
        return
    # Densities are sharpest at their ends, so the points crowd there.
    share = np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS + 2)[1:-1]) ** 2
    x = low + share * (high - low)
    density = law.pdf(x)
    top = density.max()
    if law.method == "pdmp":
        top = density[(share > _END_SHARE) & (share < 1 - _END_SHARE)].max()
        x, density = np.r_[low, x, high], np.pad(density, 1)  # it drops to zero at its ends
    elif high * law.omega > _FEW_MOLECULES:
        top = density[np.abs(x) * law.omega > 0.5].max()  # Gaussians may shrink to nothing at 0
    ax.add_artist(Line2D(x, density, **style)).sticky_edges.y.append(0)
    ax.update_datalim([(low, 0), (high, top)])


def _ceiling(law: Distribution) -> float | None:
    """The height at which to cut off a spike at n = 0, if it would flatten the rest."""
    if law.method == "pdmp" or not _SPIKE_MASS[0] < (empty := law.pmf(0)) < _SPIKE_MASS[1]:
        return None
    end = law.quantile(1 - UNDRAWN)
    if end * law.omega <= _SPIKE_REACH:
        return None
    rest = np.linspace(max(_FLANK * end, 1 / law.omega), end, _SPIKE_PROBES)
    ceiling = _SPIKE_HEADROOM * law.pdf(rest).max()
    return ceiling if empty * law.omega > _SPIKE_HEIGHT * ceiling else None


def _name_spike(ax: Axes, note: str) -> None:
    """Write at the top of the spike, below the notes of any laws drawn earlier."""
    row = sum(text.get_gid() == "spike" for text in ax.texts)
    ax.annotate(
        note,
        xy=(0, 1),
        xycoords=ax.get_xaxis_transform(),
        xytext=(8, -9 - 10 * row),
        textcoords="offset points",
        size="small",
        gid="spike",
    )


# Paths --------------------------------------------------------------------------------------------


#: More paths than this hide each other.
_MAX_PATHS_DRAWN = 5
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
    environments = np.atleast_2d(path.environment)
    if shade and len(environments) == 1:
        _shade(ax, path.t, environments[0], path.environments)
    smooth = path.method == "pdmp"
    names = _chosen_species(species, path.species)
    for index, name in enumerate(names):
        properties: dict[str, Any] = {
            "color": _colour(index + _PDMP_COLOUR * smooth),
            "label": name if len(names) > 1 else _look(path.method)["label"],
            "linewidth": 1.4 if smooth else 0.7,
            "drawstyle": "default" if smooth else "steps-post",
            "alpha": 1.0 if len(environments) == 1 else 0.6,
        } | normalize_kwargs(style, Line2D)
        runs = np.atleast_2d(path[name])[:_MAX_PATHS_DRAWN]
        for line in ax.plot(path.t, runs.T, **properties)[1:]:
            line.set_label("_another run")  # the underscore keeps it out of the legend
    if len(names) > 1:
        ax.legend()
    ax.margins(x=0)
    ax.set(xlabel="time $t$", ylabel=_amount_label(path, names))
    return ax


def _shade(ax: Axes, t: np.ndarray, environment: np.ndarray, names: tuple[str, ...]) -> None:
    starts = np.r_[0, np.flatnonzero(np.diff(environment)) + 1]
    spells = np.column_stack([t[starts], np.diff(np.r_[t[starts], t[-1]])])
    for index, name in enumerate(names[1:], start=1):
        ax.broken_barh(
            spells[environment[starts] == index].tolist(),
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=_colour(index),
            alpha=0.18,
            label=f"Environment {name}",
        )


# The flow -----------------------------------------------------------------------------------------


#: The line runs this factor beyond the last fixed point.
_OVERRUN = 1.2
#: Arrows along the whole line. A stretch with room for less than `_SLIVER` of one gets none.
_ARROWS, _SLIVER = 6, 0.2


def flow(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the direction of the flow φ′ = v_σ(φ) in each environment, as in Figs. 2 and 9.

    Stable fixed points are filled, unstable ones are open, and modes are shaded. See the chapter
    "The stationary PDMP".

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
    last = max((point.phi for points in fixed_points.values() for point in points), default=0)
    end = _OVERRUN * last or 1.0
    for low, high in pdmp.modes(model):
        ax.axvspan(low, high, color="0.9", zorder=0)
    for row, points in enumerate(fixed_points.values()):
        ax.axhline(row, color=_colour(row), linewidth=1.2)
        _draw_arrows(ax, model, row, [0.0, *(point.phi for point in points), end])
        _draw_points(ax, row, points)
    ax.set_yticks(range(len(fixed_points)), [str(name) for name in fixed_points])
    ax.set(xlim=(0, end), ylim=(-0.5, len(fixed_points) - 0.2), xlabel=r"concentration $\phi$")
    return ax


def _draw_arrows(ax: Axes, model: Model, row: int, stops: list[float]) -> None:
    for left, right in pairwise(stops):
        arrows = int(np.ceil(_ARROWS * (right - left) / stops[-1] - _SLIVER))
        for phi in np.linspace(left, right, 2 * arrows + 1)[1::2]:
            if drift := model.drift(phi, row):
                ax.plot(
                    phi, row, marker=">" if drift > 0 else "<", color=_colour(row), markersize=6
                )


def _draw_points(ax: Axes, row: int, points: Iterable[pdmp.FixedPoint]) -> None:
    for phi, stable in points:
        face = "black" if stable else "white"
        ax.plot(phi, row, "o", color="black", markerfacecolor=face, clip_on=False, zorder=3)
        ax.annotate(f"{phi:.3g}", (phi, row), (0, 7), textcoords="offset points", ha="center")


# A figure's files ---------------------------------------------------------------------------------


#: Sharp on a dense screen at the width of the book's pages.
_DOTS_PER_INCH = 200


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
        The concentration ``x``, and each ``pdf(x)``.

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
    x = _visible_counts(*laws.values()) / sizes.pop()
    return pd.DataFrame({"x": x} | {name: law.pdf(x) for name, law in laws.items()})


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
    pdf = io.BytesIO()
    png = io.BytesIO()
    with _laid_out_once(figure):
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    write_whole(folder / f"{name}.pdf", pdf.getvalue())
    write_whole(folder / f"{name}.png", png.getvalue())
    for key, frame in frames.items():
        write_whole(folder / f"{name}_{key}.csv", frame.to_csv(index=False).encode())


@contextmanager
def _laid_out_once(figure: Figure) -> Iterator[None]:
    """Matplotlib would lay the figure out and draw it twice for each file, and again afterwards."""
    engine, was_stale = figure.get_layout_engine(), figure.stale
    if engine is not None:
        engine.execute(figure)
    try:
        with plt.rc_context({"figure.constrained_layout.use": False, "figure.autolayout": False}):
            figure.set_layout_engine(None)
            yield
    finally:
        if engine is not None:
            figure.set_layout_engine(engine)
    # A window must be redrawn, but a notebook draws its own picture in any case.
    figure.stale = was_stale and figure.canvas.required_interactive_framework is not None
