"""Plot each number that a sweep recorded against what was varied."""

import io
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from switchlib.plot import STYLE

_MAX_AXES = 3  # each one repeats the chart of every number
#: Each pair of a colour and a marker tells one line apart. More lines than that get no legend.
_LINE_COLOURS, _MARKERS = len(STYLE["axes.prop_cycle"]), "os"
_LOG_RATIO = 30  # positive values that span more than this are drawn on a logarithmic axis
_MAX_PLOTTED = 1e300  # beyond this, Matplotlib overflows in laying out an axis

_Series = list[tuple[Any, float]]


class ChartPoint(NamedTuple):
    """One run, as the charts see it."""

    setting: dict[str, Any]  # the values that were varied
    version: str  # what else sets this run apart, if the runs are mixed
    results: dict[str, Any]


def charts(points: Sequence[ChartPoint]) -> Iterator[tuple[str, bytes]]:
    """Yield a description and a PNG image for each number and each of the most varied names."""
    numbers = {name: None for p in points for name, value in p.results.items() if _real(value)}
    style = {**STYLE, "text.parse_math": False, "axes.formatter.use_mathtext": False}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph that the font lacks
        for across in _most_varied(points):
            for number in numbers:
                yield f"{number} against {across}", _chart(points, across, number)


def _most_varied(points: Sequence[ChartPoint]) -> list[str]:
    names = points[0].setting if points else {}
    sizes = Counter({name: len({repr(p.setting[name]) for p in points}) for name in names})
    ranked = [name for name, _ in sizes.most_common(_MAX_AXES)]
    return ranked[:1] + [name for name in ranked[1:] if sizes[name] > 2]  # two show as two lines


def _chart(points: Sequence[ChartPoint], across: str, number: str) -> bytes:
    points = [point for point in points if _real(point.results.get(number))]
    numeric = all(_real(point.setting[across]) for point in points)
    lines = _lines(points, across, number, numeric)
    figure = Figure(figsize=(3.8, 2.8))
    ax = figure.subplots()
    labelled = len(lines) <= _LINE_COLOURS * len(_MARKERS)
    for index, (name, line) in enumerate(lines.items()):
        look: dict[str, Any] = {"marker": ".", "color": "C0"}
        if labelled:
            look = {"marker": _MARKERS[index // _LINE_COLOURS], "label": name}
        x, y = zip(*sorted(line), strict=True)
        ax.plot(x, y, linestyle="-" if numeric else "", markersize=4, **look)
    if not numeric:
        figure.autofmt_xdate()  # slants the labels
    elif _is_wide([point.setting[across] for point in points]):
        ax.set_xscale("log")
        _label_plainly(ax.xaxis)
    if _is_wide([point.results[number] for point in points]):
        ax.set_yscale("log")
        _label_plainly(ax.yaxis)
    ax.set(xlabel=across, title=number)
    if labelled and len(lines) > 1:
        ax.legend(fontsize="x-small")
    figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()


def _lines(
    points: Sequence[ChartPoint], across: str, number: str, numeric: bool
) -> dict[str, _Series]:
    """One line, under its label, for each combination of the other values."""
    lines: dict[str, _Series] = defaultdict(list)
    for setting, version, results in points:
        others = [f"{name}={_short(value)}" for name, value in setting.items() if name != across]
        # The space is for Matplotlib, which hides a label that begins with an underscore.
        label = " " + ", ".join(filter(None, [*others, version]))
        x = setting[across] if numeric else _short(setting[across], 200)
        lines[label].append((x, results[number]))
    return lines


def _is_wide(values: list[float]) -> bool:
    return 0 < _LOG_RATIO * min(values) < max(values)


def _label_plainly(axis: Axis) -> None:
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _real(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < _MAX_PLOTTED


def _short(value: Any, length: int = 60) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)[-length:]
