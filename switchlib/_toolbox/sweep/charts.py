"""Plot each number that a sweep recorded against what was varied."""

import io
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from switchlib.plot import STYLE

_MAX_AXES = 3  # each one repeats the chart of every number
# Each pair of a colour and a marker tells one line apart. More lines than that get no legend.
_LINE_COLOURS = len(STYLE["axes.prop_cycle"])  # how many there are
_MARKERS = "os"  # circles, and then squares
_LOG_RATIO = 30  # positive values that span more than this are drawn on a logarithmic axis
_FEW_DECADES = 1000  # on one that spans less than this, 2 and 5 are marked in each decade too
_ROUNDING = 1e-6  # the page shows six digits, so a number that varies by less counts as constant
_SEEDS = ("seed", "--seed")  # these only tell replicates apart
_MAX_PLOTTED = 1e300  # beyond this, Matplotlib overflows in laying out an axis

_Series = list[tuple[Any, float]]  # the points (x, y) of a line


class ChartPoint(NamedTuple):
    """One run, as the charts see it."""

    setting: dict[str, Any]  # the values that were varied
    version: str  # what else sets this run apart, if the runs are mixed
    results: dict[str, Any]


def charts(points: Sequence[ChartPoint]) -> Iterator[tuple[str, bytes]]:
    """Yield a description and a PNG image for each number and each of the most varied names."""
    numbers: dict[str, Any] = {}  # only its names are used, which keep their order
    for point in points:
        numbers |= {name: value for name, value in point.results.items() if _real(value)}
    # Names are users' text, in which a $ must not start a formula.
    style = {**STYLE, "text.parse_math": False}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph that the font lacks
        for across in _most_varied(points):
            for number in numbers:
                yield f"{number} against {across}", _chart(points, across, number)


def _most_varied(points: Sequence[ChartPoint]) -> list[str]:
    """The names to plot against, beginning with the one that has the most values."""
    sizes: Counter[str] = Counter()
    for name in points[0].setting:
        sizes[name] = len({repr(point.setting[name]) for point in points})
    if sizes.keys() - _SEEDS:  # a seed is plotted against only if nothing else was varied
        for name in _SEEDS:
            del sizes[name]
    ranked = [name for name, _ in sizes.most_common(_MAX_AXES)]
    # A further name with just two values needs no chart: the first shows them as two lines.
    return ranked[:1] + [name for name in ranked[1:] if sizes[name] > 2]


def _chart(points: Sequence[ChartPoint], across: str, number: str) -> bytes:
    """A PNG image of the result `number` against the parameter `across`."""
    points = [point for point in points if _real(point.results.get(number))]
    numeric = all(_real(point.setting[across]) for point in points)
    lines = _lines(points, across, number, numeric)
    figure = Figure(figsize=(3.8, 2.8))
    ax = figure.subplots()
    # A line between two names or two seeds would suggest a trend.
    linestyle = "-" if numeric and across not in _SEEDS else ""
    labelled = len(lines) <= _LINE_COLOURS * len(_MARKERS)
    for index, (name, line) in enumerate(lines.items()):
        look: dict[str, Any]
        if labelled:
            look = {"marker": _MARKERS[index // _LINE_COLOURS], "label": name}
        else:
            look = {"marker": ".", "color": "C0"}
        x, y = zip(*sorted(line), strict=True)
        ax.plot(x, y, linestyle=linestyle, markersize=4, **look)
    if numeric:
        _scale(ax.xaxis, [point.setting[across] for point in points])
    else:
        figure.autofmt_xdate()  # slants the labels
    results = [point.results[number] for point in points]
    _scale(ax.yaxis, results)
    level = max(results)
    if level - min(results) < _ROUNDING * abs(level):
        margin = 0.1 * abs(level)
        ax.set_ylim(level - margin, level + margin)
    ax.set(xlabel=across, title=number)
    if labelled and len(lines) > 1:
        ax.legend(fontsize="small")
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def _lines(
    points: Sequence[ChartPoint], across: str, number: str, numeric: bool
) -> dict[str, _Series]:
    """One line, under its label, for each combination of the other values."""
    lines: dict[str, _Series] = defaultdict(list)
    for setting, version, results in points:
        others = [f"{name}={_short(value)}" for name, value in setting.items() if name != across]
        if version:
            others.append(version)
        # The space is for Matplotlib, which hides a label that begins with an underscore.
        label = " " + ", ".join(others)
        x = setting[across]
        if not numeric:
            x = _short(x, length=200)
        lines[label].append((x, results[number]))
    return lines


def _scale(axis: XAxis | YAxis, values: list[float]) -> None:
    """Choose the axis's scale, and write out each tick's value in full."""
    low = min(values)
    high = max(values)
    if 0 < _LOG_RATIO * low < high:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        if high < _FEW_DECADES * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    # Matplotlib's own labels would leave a common part of the numbers to a note in a corner.
    axis.set_major_formatter("{x:.8g}")
    axis.set_minor_formatter("")


def _real(value: Any) -> bool:
    """Whether this is a number that can be plotted."""
    return isinstance(value, int | float) and abs(value) < _MAX_PLOTTED


def _short(value: Any, length: int = 60) -> str:
    """A value for a label. Long text keeps its end, which is where two paths tend to differ."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)[-length:]
