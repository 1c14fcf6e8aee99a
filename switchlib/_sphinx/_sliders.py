"""A plot with sliders. Every setting is solved here; ``book/_static/sliders.js`` draws them."""

import json
from html import escape
from itertools import product
from typing import Any

import numpy as np
import yaml
from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.util.docutils import SphinxDirective

from switchlib import Model, lna, master, paper, pdmp, total_variation

_POINTS, _MOST_DOTS = 120, 70
_UNSEEN = 1e-3  # share of the peak below which a tail is left undrawn


class Sliders(SphinxDirective):
    """Compare the exact law, the theory and the PDMP of one of the paper's models.

    The argument names the model. The body is YAML: ``sliders`` maps each label to the parameters
    that it ``sets`` and their ``values``, ``axis`` is the largest concentration drawn, and the
    optional ``modes`` names ranges to solve ``within``. The sliders start at the paper's values.
    """

    required_arguments = 1
    has_content = True

    def run(self) -> list[nodes.Node]:
        try:
            model = getattr(paper, self.arguments[0])()
            html = _html(model, **yaml.safe_load("\n".join(self.content)))
        except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
            raise self.error(f"The sliders could not be made: {error}") from error
        return [nodes.raw("", html, format="html", sliders=True)]


def _html(model: Model, sliders: dict[str, Any], axis: float, modes: Any = None) -> str:
    modes = modes or {"": None}
    controls = "".join(_control(model, label, **slider) for label, slider in sliders.items())
    changes = [[dict.fromkeys(s["sets"], value) for value in s["values"]] for s in sliders.values()]
    frames = []
    for setting in product(*changes):
        changed = model.replace(**{name: value for one in setting for name, value in one.items()})
        frames.append([_curves(changed, within, axis) for within in modes.values()])
    values = [slider["values"] for slider in sliders.values()]
    data = {"axis": axis, "modes": list(modes), "values": values, "frames": frames}
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    return (
        f'<div class="sliders" role="group" aria-label="Plot with sliders">{controls}'
        f'<script type="application/json">{text}</script>'
        "<noscript>This plot needs JavaScript.</noscript></div>"
    )


def _control(model: Model, label: str, sets: list[str], values: list[float]) -> str:
    start = {"omega": model.omega, **model.parameters}[sets[0]]
    if start not in values:
        raise ValueError(f"add the paper's {sets[0]}, {start:g}, to the values of {label!r}.")
    return (
        f'<label><span>{escape(label)}</span><input type="range" aria-label="{escape(label)}" '
        f'min="0" max="{len(values) - 1}" value="{values.index(start)}" autocomplete="off">'
        f'<b aria-hidden="true">{start:g}</b></label>'
    )


def _curves(model: Model, within: Any, axis: float) -> dict[str, Any]:
    """The three densities as [x, y], and the distances of two of them from the exact law."""
    exact, theory, skeleton = (
        method.stationary(model, within=within) for method in (master, lna, pdmp)
    )
    lattice = np.arange(int(axis * model.omega) + 1) / model.omega
    height = exact.pdf(lattice)
    low, high = np.flatnonzero(height > _UNSEEN * height.max())[[0, -1]]
    dots = lattice[low : high + 1 : 1 + (high - low) // _MOST_DOTS]
    line = np.linspace(lattice[low], lattice[high], 2 * _POINTS)
    # The PDMP's density may diverge at its ends, so the points crowd there.
    start, end = skeleton.quantile([1e-9, 1 - 1e-9])
    inside = start + (end - start) * np.sin(np.linspace(0, np.pi / 2, _POINTS)[1:-1]) ** 2
    curves = {
        "exact": [dots, exact.pdf(dots)],
        "theory": [line, theory.pdf(line)],
        "pdmp": [np.r_[start, inside, end], np.pad(skeleton.pdf(inside), 1)],
    }
    return {name: np.round(curve, 3).tolist() for name, curve in curves.items()} | {
        "distances": [float(f"{total_variation(exact, law):.3g}") for law in (theory, skeleton)]
    }
