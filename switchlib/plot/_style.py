"""What all pictures share: the colours, the look of each method, and the labels of the axes."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from switchlib.distribution import Distribution
from switchlib.trajectory import Trajectory

# Okabe and Ito's palette.
_BLUE = "#0072B2"
_ORANGE = "#E69F00"
_GREEN = "#009E73"
_VERMILION = "#D55E00"
_PURPLE = "#CC79A7"
_SKY = "#56B4E9"
_COLOURS = (_BLUE, _ORANGE, _GREEN, _VERMILION, _PURPLE, _SKY)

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
#: For the second and later laws of one method on the same axes. Those of no method come first.
_LATER_COLOURS = (_BLUE, _ORANGE, _PURPLE, _GREEN, _SKY, "0.5")


def look(method: str, earlier: int = 0) -> dict[str, Any]:
    """The Matplotlib properties of a method's law, on axes that hold so many `earlier` ones.

    A reader's own solver gets a plain line.
    """
    first = _LOOKS.get(method, {"label": method, "color": _PURPLE})
    if not earlier:
        return first
    others = [each for each in _LATER_COLOURS if each != first["color"]]
    later = others[(earlier - 1) % len(others)]
    return first | {"label": f"{first['label']} {earlier + 1}", "color": later}


def drawn_before(ax: Axes, kind: str) -> int:
    """How many things on the axes were drawn with `kind` as their ``gid``."""
    return sum(artist.get_gid() == kind for artist in ax.get_children())


def colour(index: int) -> str:
    """The palette's colours in turn. Environment i has colour i wherever it is drawn."""
    return _COLOURS[index % len(_COLOURS)]


def chosen_species(species: str | Sequence[str] | None, default: Sequence[str]) -> list[str]:
    """The names in a ``species=`` argument."""
    if species is None:
        return list(default)
    if isinstance(species, str):
        return [species]
    return list(species)


def amount_label(result: Distribution | Trajectory, names: Sequence[str]) -> str:
    """The label of an axis that shows these species. At Ω = 1 a concentration is a count."""
    amount = "count" if result.omega == 1 else "concentration"
    if len(names) == 1 and len(result.model.species) > 1:
        return f"{amount} of {names[0]}"
    if result.omega == 1:
        return amount
    if result.method == "pdmp":
        return r"concentration $\phi$"
    return "concentration $x$"
