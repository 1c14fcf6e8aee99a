"""How a fit is shown: in print, and as its law over the histogram of the counts at each time."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from switchlib._toolbox.fitting.experiment import Experiment
from switchlib._toolbox.fitting.goodness import Goodness
from switchlib._toolbox.fitting.roles import MEANINGS
from switchlib._toolbox.fitting.uncertainty import Interval, span

#: The p-value below which a model is said to miss the data.
MISSES = 0.01
_MIN_DEGREES = 0.5  # of freedom, with which the test of the fit can say anything

NO_INTERVALS = (
    "The intervals would take long. To compute them, read .intervals (or give --intervals)."
)
CUT_SHORT = (
    "This model is slow to solve, so the search tried few starts besides the given values, or "
    "none. Other values may lead to a better fit."
)


def table(
    estimates: dict[str, float],
    intervals: dict[str, Interval],
    bursts: dict[str, tuple[float, float, float]],
) -> list[str]:
    """A line for each parameter, and for each property of the bursts."""
    width = max(map(len, ["parameter", *estimates]))
    lines = [f"{'parameter':{width}}  {'estimate':>10}{'  95% interval' if intervals else ''}"]
    for name, value in estimates.items():
        interval = f"  {span(*intervals[name])}" if intervals else ""
        lines.append(f"{name:{width}}  {value:10.5g}{interval}")
    lines += [""] if bursts else []
    for name, (value, low, high) in bursts.items():
        interval = f"95% interval {span(low, high)}" if low < high else "fixed"
        lines.append(f"burst {name} {value:.5g} ({MEANINGS[name]}), {interval}")
    return lines


def set_up(experiment: Experiment) -> str:
    """The cells, and how they were counted."""
    times = "" if experiment.times is None else f" at {len(experiment.times)} times"
    parts = [f"{experiment.cells.sum()} cells{times}"]
    parts += [f"{experiment.copies} copies"] if experiment.copies > 1 else []
    parts += [f"capture {experiment.capture:g}"] if experiment.capture < 1 else []
    return ", ".join(parts)


def verdict(goodness: Goodness) -> list[str]:
    """A sentence if the model fails the test, or cannot be tested."""
    if goodness.p_value < MISSES:
        return [
            "The model misses the data: were it true, a fit would hardly ever be this poor. "
            "The estimates and intervals may then mislead. Look at the plot."
        ]
    if goodness.freedom < _MIN_DEGREES:
        return ["There are too few cells, or distinct counts, to test whether the model fits."]
    return []


def undetermined(names: list[str]) -> list[str]:
    """What stands in for the notes where there are no intervals: one sentence, or none."""
    return [f"Not determined, and so of arbitrary size: {', '.join(names)}."] if names else []


# The picture --------------------------------------------------------------------------------------


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: P by (time, count), up to a given count.
Laws = Callable[[int], np.ndarray]

_MIN_FIT_BARS, _MAX_FIT_BARS = 20, 120  # fewer hide the shape, and more show only noise
_PANEL_INCHES = 2.0, 1.6
_PANELS_IN_A_ROW = 4  # as many as fit the width of a page
_AXIS_LABELS = "molecules in a cell", "probability"


def draw_one(ax: "Axes", histogram: np.ndarray, laws: Laws, data: bool, style: dict) -> "Axes":
    edges = _edges(histogram)
    _draw(ax, histogram, edges, laws(edges[-1])[0], data, style)
    ax.set(xlabel=_AXIS_LABELS[0], ylabel=_AXIS_LABELS[1])
    ax.legend()
    return ax


def new_panels(figure: "Figure", number: int) -> np.ndarray:
    """Size an empty figure for so many panels, and add them."""
    columns = number if number <= 3 else min(math.ceil(math.sqrt(number)), _PANELS_IN_A_ROW)
    rows = math.ceil(number / columns)
    figure.set_size_inches(_PANEL_INCHES[0] * max(columns, 2) + 0.4, _PANEL_INCHES[1] * rows + 0.5)
    figure.set_layout_engine("constrained")
    figure.supxlabel(_AXIS_LABELS[0], fontsize="medium")
    figure.supylabel(_AXIS_LABELS[1], fontsize="medium")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(number)])


def draw_course(axes: Any, experiment: Experiment, laws: Laws, data: bool, style: dict) -> Any:
    assert experiment.times is not None
    panels = np.ravel(axes)
    if len(panels) < len(experiment.times):
        raise ValueError(
            f"A time course needs axes for each of its {len(experiment.times)} times. "
            "Give an array of them, or leave out ax."
        )
    histograms = [np.trim_zeros(row, "b") for row in experiment.histograms]
    edges = [_edges(histogram) for histogram in histograms]
    fitted = laws(max(own[-1] for own in edges))
    for row, time in enumerate(experiment.times):
        _draw(panels[row], histograms[row], edges[row], fitted[row], data, style)
        panels[row].set_title(f"t = {time:g}", fontsize="medium")
        panels[row].locator_params(axis="x", integer=True, nbins=4)
    panels[0].legend(fontsize="small")
    return axes


def _edges(histogram: np.ndarray) -> np.ndarray:
    bars = np.clip(2 * math.sqrt(histogram.sum()), _MIN_FIT_BARS, _MAX_FIT_BARS)
    width = math.ceil(len(histogram) / bars)
    return np.arange(0, len(histogram) + width, width)


def _draw(
    ax: "Axes", histogram: np.ndarray, edges: np.ndarray, law: np.ndarray, data: bool, style: dict
) -> None:
    width = edges[1]
    if data:
        heights = np.add.reduceat(histogram, edges[:-1]) / (width * histogram.sum())
        ax.stairs(heights, edges - 0.5, fill=True, color="0.8", label="Counts")
    n = np.arange(edges[-1] + 1)
    look: dict[str, Any] = {"label": "Fit", "marker": "." if width == 1 else ""}
    ax.plot(n, law[n], **look | style)
