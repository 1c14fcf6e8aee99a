"""A plot with sliders, which needs no server.

Every setting of the sliders is solved when the book is built, and its curves go into the page as
JSON for ``book/_static/sliders.js`` to draw. Copies of the book keep their own version of that
script, so a key that the JSON loses needs an upgrade step.
"""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.util.docutils import SphinxDirective

from switchlib import Distribution, Model, lna, master, paper, pdmp, total_variation

# The plot is some 700 pixels wide, and a page holds about sixty settings.
_LINE_POINTS = 240
_MAX_DOTS = 70  # more would touch
_DECIMALS = 3  # finer than a pixel
_UNSEEN = 1e-3  # share of the peak below which a tail is left undrawn
_DIVERGENT = 1e9  # stands for infinity, which JSON lacks; the script lets only this leave the plot

_Within = tuple[float, float] | None  # the range of concentrations that holds one mode
_Curves = dict[str, Any]  # [x, y] by the method's name, and the approximations' "distances"


class _Slider(NamedTuple):
    label: str
    sets: list[str]  # the parameters that take its value, or the table's column that holds it
    values: list[float]
    start: float


class _Plot(NamedTuple):
    """What the script draws."""

    axis: float  # the largest concentration
    modes: list[str]
    approximations: list[str]  # the curves beside the exact one, in the order of their distances
    frames: list[list[_Curves]]  # by setting, with the last slider changing fastest, then by mode
    starts_as_paper: bool


class Sliders(SphinxDirective):
    """Compare the exact law, the theory and the PDMP of one of the paper's models.

    The argument names the model. The body is YAML: ``sliders`` maps each label to the parameters
    that it ``sets`` and their ``values``, ``axis`` is the largest concentration drawn, and the
    optional ``modes`` names ranges to solve ``within``. The sliders start at the paper's values.

    Curves that are slow to compute belong in a notebook. The argument is then the CSV file that it
    saved, and each slider gives its ``column`` and its ``start``. The file's other columns are
    ``x``, ``exact``, and for each approximation ``NAME`` and its distance ``tv_NAME``.
    """

    required_arguments = 1
    has_content = True

    def run(self) -> list[nodes.Node]:
        source = self.arguments[0]
        try:
            options = yaml.safe_load("\n".join(self.content))
            if source.endswith(".csv"):
                name, path = self.env.relfn2path(source)
                self.env.note_dependency(name)
                html = _from_table(pd.read_csv(path), **options)
            else:
                html = _from_model(getattr(paper, source)(), **options)
        except FileNotFoundError:
            raise self.error(f"No notebook saved {source}.") from None
        except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
            raise self.error(f"The sliders could not be made: {error}") from error
        return [nodes.raw("", html, format="html", sliders=True)]


def _from_table(table: pd.DataFrame, sliders: Mapping[str, Any], axis: float) -> str:
    """The plot of curves that a notebook saved."""
    controls = [_column_slider(table, label, **slider) for label, slider in sliders.items()]
    names = [column.removeprefix("tv_") for column in table if column.startswith("tv_")]
    columns = [slider["column"] for slider in sliders.values()]
    frames = []
    for setting in product(*(control.values for control in controls)):
        rows = table[(table[columns].to_numpy() == setting).all(axis=1)]
        if rows.empty:
            raise ValueError(f"the table has no rows in which {columns} are {setting}.")
        curves: _Curves = {name: _rounded(rows.x, rows[name]) for name in ["exact", *names]}
        curves["distances"] = [rows[f"tv_{name}"].iloc[0] for name in names]
        frames.append([curves])
    plot = _Plot(axis, modes=[""], approximations=names, frames=frames, starts_as_paper=False)
    return _html(controls, plot)


def _column_slider(table: pd.DataFrame, label: str, column: str, start: float) -> _Slider:
    values = np.unique(table[column]).tolist()
    # The nearest value, so that a reader who changes the notebook's grid can still build the book.
    nearest = min(values, key=lambda value: abs(value - start))
    return _Slider(label, [column], values, nearest)


def _from_model(
    model: Model,
    sliders: Mapping[str, Any],
    axis: float,
    modes: Mapping[str, _Within] | None = None,
) -> str:
    """The plot of a model, solved for every setting of the sliders."""
    controls = [_parameter_slider(model, label, **slider) for label, slider in sliders.items()]
    modes = modes or {"": None}
    frames = [
        [_curves(changed, within, axis) for within in modes.values()]
        for changed in _each_setting(model, controls)
    ]
    plot = _Plot(axis, list(modes), ["theory", "pdmp"], frames, starts_as_paper=True)
    return _html(controls, plot)


def _parameter_slider(model: Model, label: str, sets: list[str], values: list[float]) -> _Slider:
    name = sets[0]  # the slider starts at the paper's value of its first parameter
    start = model.omega if name == "omega" else model.parameters[name]
    if start not in values:
        raise ValueError(f"add the paper's {name}, {start:g}, to the values of {label!r}.")
    return _Slider(label, sets, values, start)


def _each_setting(model: Model, sliders: Sequence[_Slider]) -> Iterator[Model]:
    for setting in product(*(slider.values for slider in sliders)):
        changes: dict[str, float] = {}
        for slider, value in zip(sliders, setting, strict=True):
            changes |= dict.fromkeys(slider.sets, value)
        yield model.replace(**changes)


def _curves(model: Model, within: _Within, axis: float) -> _Curves:
    """The three densities, and the distances of the theory and the PDMP from the exact law."""
    exact = master.stationary(model, within=within)
    limit = pdmp.stationary(model, within=within)  # of an infinite system
    # The theory warns where it is inaccurate, which is what the plot is to show.
    with warnings.catch_warnings(action="ignore", category=lna.AccuracyWarning):
        theory = lna.stationary(model, within=within)

    visible = _visible_lattice(exact, axis)
    stride = 1 + (len(visible) - 1) // _MAX_DOTS
    dots = visible[::stride]
    line = np.linspace(visible[0], visible[-1], _LINE_POINTS)
    return {
        "exact": _rounded(dots, exact.pdf(dots)),
        "theory": _rounded(line, theory.pdf(line)),
        "pdmp": _outline(limit, visible),
        "distances": [float(f"{total_variation(exact, law):.3g}") for law in (theory, limit)],
    }


def _visible_lattice(exact: Distribution, axis: float) -> np.ndarray:
    """The concentrations of whole counts, without the tails that would be too low to see."""
    lattice = np.arange(int(axis * exact.omega) + 1) / exact.omega
    height = exact.pdf(lattice)
    seen = np.flatnonzero(height > _UNSEEN * height.max())
    return lattice[seen[0] : seen[-1] + 1]


def _outline(limit: Distribution, visible: np.ndarray) -> list[list[float]]:
    """The PDMP's density between the visible ends of its mode, where it drops to zero.

    It may diverge at those ends, so the points crowd towards them:

        x = start + (end − start) sin²θ,    with θ evenly spaced from 0 to π/2.
    """
    mean = limit.mean()
    mode = min(pdmp.modes(limit.model), key=lambda ends: abs(sum(ends) / 2 - mean))
    start, end = np.clip(mode, visible[0], visible[-1])
    theta = np.linspace(0, np.pi / 2, _LINE_POINTS // 2)
    x = start + (end - start) * np.sin(theta) ** 2
    inside = limit.pdf(x[1:-1])
    # An end diverges if the density still grows as we come closer to it.
    for index, inwards in [(0, end - start), (-1, start - end)]:
        near, nearer = limit.pdf(x[index] + inwards * np.array([1e-4, 1e-8]))
        if nearer > 1.1 * near:
            inside[index] = _DIVERGENT
    return _rounded(x, np.pad(inside, 1))


def _rounded(x: Any, y: Any) -> list[list[float]]:
    return np.round([x, y], _DECIMALS).tolist()


def _html(sliders: Sequence[_Slider], plot: _Plot) -> str:
    data = plot._asdict() | {"values": [slider.values for slider in sliders]}
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    text = text.replace("<", r"\u003c")  # so that no label can end the script element
    return (
        '<div class="sliders" role="group" aria-label="Plot with sliders">'
        f"{''.join(map(_control, sliders))}"
        f'<script type="application/json">{text}</script>'
        "<noscript>This plot needs JavaScript.</noscript></div>"
    )


def _control(slider: _Slider) -> str:
    """The HTML of a slider, whose positions are the indices of its values."""
    label = escape(slider.label)
    last = len(slider.values) - 1
    return (
        f'<label><span>{label}</span><input type="range" aria-label="{label}" '
        f'min="0" max="{last}" value="{slider.values.index(slider.start)}" autocomplete="off">'
        f'<b aria-hidden="true">{slider.start:g}</b></label>'
    )
