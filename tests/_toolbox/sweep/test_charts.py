"""The charts of a sweep's report do not mislead."""

import pytest
from matplotlib.figure import Figure

from switchlib._toolbox.sweep.charts import ChartPoint, charts


@pytest.fixture
def axes_of(monkeypatch):
    """Chart one result of each setting, and return the axes of the first chart."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def draw(settings, results):
        pairs = zip(settings, results, strict=True)
        next(charts([ChartPoint(setting, "", {"mean": mean}) for setting, mean in pairs]))
        figures[-1].draw_without_rendering()
        return figures[-1].axes[0]

    return draw


@pytest.mark.parametrize(
    "means",
    [[1 - 1e-12, 1, 1 + 2e-12], [-3, -3, -3], [0, 0, 0], [1000.01, 1000.02, 1000.04], [2, 9, 70]],
)
def test_the_labels_of_the_ticks_are_their_values(axes_of, means):
    ax = axes_of([{"k": k} for k in (1, 2, 3)], means)
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticklabels() if low <= tick.get_position()[1] <= high]
    values = [float(tick.get_text().replace("−", "-")) for tick in ticks]
    assert len(set(values)) >= 3
    assert values == pytest.approx([tick.get_position()[1] for tick in ticks], rel=1e-9, abs=1e-12)


def test_replicates_are_lines_apart_or_are_not_joined(axes_of):
    settings = [{"seed": seed, "k": k} for seed in (1, 2, 3) for k in (1, 2)]
    ax = axes_of(settings, range(6))
    assert (ax.get_xlabel(), len(ax.lines)) == ("k", 3)

    [line] = axes_of([{"seed": 1}, {"seed": 2}], [4, 5]).lines
    assert line.get_linestyle() == "None"
