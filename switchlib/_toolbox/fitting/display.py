"""How a fit is shown: in print, and as its law over the histogram of the counts at each time."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from switchlib._toolbox.fitting.experiment import Experiment
from switchlib._toolbox.fitting.goodness import Goodness
from switchlib._toolbox.fitting.profiles import Interval
from switchlib._toolbox.fitting.uncertainty import span
from switchlib.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The p-value below which a model is said to miss the data.
MISSES = 0.01
#: With fewer degrees of freedom than this, the test of the fit can say nothing.
_MIN_FREEDOM = 0.5
#: What each quantity of `roles.burst_values` is.
_BURST_MEANINGS = {"size": "synthesis/off", "frequency": "on/decay"}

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
    header = f"{'parameter':{width}}  {'estimate':>10}"
    if intervals:
        header += "  95% interval"
    lines = [header]
    for name, value in estimates.items():
        line = f"{name:{width}}  {value:10.5g}"
        if intervals:
            low, high = intervals[name]
            line += f"  {span(low, high)}"
        lines.append(line)
    if bursts:
        lines.append("")
    for name, (value, low, high) in bursts.items():
        interval = f"95% interval {span(low, high)}" if low < high else "fixed"
        lines.append(f"burst {name} {value:.5g} ({_BURST_MEANINGS[name]}), {interval}")
    return lines


def set_up(experiment: Experiment) -> str:
    """The cells, and how they were counted."""
    text = f"{experiment.cells.sum()} cells"
    if experiment.times is not None:
        text += f" at {len(experiment.times)} times"
    if experiment.copies > 1:
        text += f", {experiment.copies} copies"
    if experiment.capture < 1:
        text += f", capture {experiment.capture:g}"
    return text


def verdict(goodness: Goodness) -> list[str]:
    """A sentence if the model fails the test, or cannot be tested."""
    if goodness.p_value < MISSES:
        return [
            "The model misses the data: were it true, a fit would hardly ever be this poor. "
            "The estimates and intervals may then mislead. Look at the plot."
        ]
    if goodness.freedom < _MIN_FREEDOM:
        return ["There are too few cells, or distinct counts, to test whether the model fits."]
    return []


def undetermined(names: list[str]) -> list[str]:
    """What stands in for the notes where there are no intervals: one sentence, or none."""
    if not names:
        return []
    return [f"Not determined, and so of arbitrary size: {', '.join(names)}."]


# The picture --------------------------------------------------------------------------------------


#: Fewer bars than this hide the shape of a histogram.
_MIN_BARS = 20
#: More bars than this show only noise.
_MAX_BARS = 120
#: The width of a panel, in inches.
_PANEL_WIDTH = 2.0
#: Its height.
_PANEL_HEIGHT = 1.6
#: As many panels as fit the width of a page.
_MAX_COLUMNS = 4
_X_LABEL = "molecules in a cell"
_Y_LABEL = "probability"


def new_panels(figure: "Figure", number: int) -> np.ndarray:
    """Size an empty figure for so many panels, and add them."""
    columns = number
    if number > 3:  # too many for one row, so they form about a square
        columns = min(math.ceil(math.sqrt(number)), _MAX_COLUMNS)
    rows = math.ceil(number / columns)
    # The margins are for the labels that all panels share.
    width = _PANEL_WIDTH * max(columns, 2) + 0.4
    height = _PANEL_HEIGHT * rows + 0.5
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    figure.supxlabel(_X_LABEL, fontsize="medium")
    figure.supylabel(_Y_LABEL, fontsize="medium")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(number)])


def draw(axes: Any, experiment: Experiment, model: Model, data: bool, style: dict) -> None:
    """Draw a stationary fit in one pair of axes, or each time of a course in one of an array."""
    panels = np.ravel(axes)
    # Each panel ends at the largest count of its own time.
    histograms = [np.trim_zeros(histogram, trim="b") for histogram in experiment.histograms]
    if len(panels) < len(histograms):
        raise ValueError(
            f"A time course needs axes for each of its {len(histograms)} times. "
            "Give an array of them, or leave out ax."
        )
    edges = [_edges(histogram) for histogram in histograms]
    largest = max(own[-1] for own in edges)
    laws = np.exp(experiment.predict(model, largest).logs)
    for row, law in enumerate(laws):
        _draw_panel(panels[row], histograms[row], edges[row], law, data, style)
    if experiment.times is None:
        axes.set(xlabel=_X_LABEL, ylabel=_Y_LABEL)
        axes.legend()
        return
    for ax, time in zip(panels, experiment.times, strict=False):
        ax.set_title(f"t = {time:g}", fontsize="medium")
        ax.locator_params(axis="x", integer=True, nbins=4)
    panels[0].legend(fontsize="small")


def _edges(histogram: np.ndarray) -> np.ndarray:
    """The first count of each bar, and the count after the last. N cells get about 2√N bars."""
    bars = np.clip(2 * math.sqrt(histogram.sum()), _MIN_BARS, _MAX_BARS)
    width = math.ceil(len(histogram) / bars)
    return np.arange(0, len(histogram) + width, width)


def _draw_panel(
    ax: "Axes", histogram: np.ndarray, edges: np.ndarray, law: np.ndarray, data: bool, style: dict
) -> None:
    width = edges[1] - edges[0]
    if data:
        cells_in_bars = np.add.reduceat(histogram, edges[:-1])
        heights = cells_in_bars / (width * histogram.sum())
        ax.stairs(heights, edges - 0.5, fill=True, color="0.8", label="Counts")
    n = np.arange(edges[-1] + 1)
    look: dict[str, Any] = {"label": "Fit", "marker": "." if width == 1 else ""}
    ax.plot(n, law[n], **look | style)
