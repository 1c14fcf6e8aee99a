"""Two species, as highest-density regions: the smallest that hold given shares of the probability.

The joint density is first put on a grid. Points are simply counted into its cells. The theory's
Gaussians are merged to one for each cell, which keeps their mean and covariance and bounds the cost
whatever the size of the sample. Each is then shared among the columns exactly, and along a column
by its conditional law at the column's middle.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array
from scipy.special import ndtr

from switchlib._checks import species_index
from switchlib._limits import require
from switchlib._numerics.constants import TINY
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import UNDRAWN
from switchlib.distribution._joint import Joint

#: The probability inside each region, from the outermost in, and the opacity of its shade.
_REGIONS, _OPACITIES = (0.95, 0.8, 0.5), (0.12, 0.28, 0.48)
#: Cells along each axis. A sample needs larger ones, to keep its noise out of the regions.
_CELLS, _USUAL_CELLS = {"master": 150, "ssa": 50}, 80
#: Empty cells put about the grid, so that a blur of one cell has room and every contour closes.
_EMPTY_CELLS = 3


class Grid(NamedTuple):
    """Edges along two species, and the density on the cells between them, by (x, y)."""

    x: np.ndarray
    y: np.ndarray
    density: np.ndarray


def draw_regions(
    law: Distribution, names: tuple[str, str], ax: Axes, style: dict[str, Any]
) -> None:
    """Fill the regions of a law on counts, and outline those of a density."""
    style = {"linestyle": "-", "linewidth": 1.2, **style}
    grid = density_grid(law, names, _CELLS.get(law.method, _USUAL_CELLS))
    draw = _fill if law.discrete else _outline
    draw(grid, ax, style)
    ax.autoscale()


def _levels(density: np.ndarray) -> np.ndarray:
    """The least density inside each region."""
    heights = np.sort(density, axis=None)[::-1]
    return heights[np.searchsorted(np.cumsum(heights), np.multiply(_REGIONS, heights.sum()))]


def _fill(grid: Grid, ax: Axes, style: dict[str, Any]) -> None:
    shades = [to_rgba(style["color"], opacity) for opacity in (0, *_OPACITIES)]
    depth = np.digitize(grid.density.T, _levels(grid.density))
    ax.pcolorfast(grid.x, grid.y, depth, cmap=ListedColormap(shades), vmin=0, vmax=len(_REGIONS))
    ax.fill([], [], color=shades[2], linewidth=0, label=style["label"])  # for the legend


def _outline(grid: Grid, ax: Axes, style: dict[str, Any]) -> None:
    # A blur of one cell keeps sampling noise out of the lines.
    density = gaussian_filter(np.pad(grid.density, _EMPTY_CELLS), 1.0, mode="constant")
    line = {key: style[key] for key in ("color", "linestyle", "linewidth")}
    lines: dict[str, Any] = {f"{key}s": [value] for key, value in line.items()}
    ax.contour(_middles(grid.x), _middles(grid.y), density.T, np.unique(_levels(density)), **lines)
    ax.plot([], [], label=style["label"], **line)  # for the legend


def _middles(edges: np.ndarray) -> np.ndarray:
    """The middles of the cells between evenly spaced edges, and of those in the margins."""
    cells = np.arange(-_EMPTY_CELLS, len(edges) - 1 + _EMPTY_CELLS)
    return edges[0] + (edges[1] - edges[0]) * (cells + 0.5)


# The density on a grid ----------------------------------------------------------------------------


#: A Gaussian with less than this share of its mass in a column makes no visible mark on it.
_MIN_COLUMN_SHARE = 1e-5


def density_grid(law: Distribution, species: tuple[str, str], bins: int) -> Grid:
    """The density of two of a law's species, on about `bins` cells each way."""
    if not isinstance(law, Joint):
        raise ValueError(f"This law can draw only one species; give species={species[0]!r}.")
    require("states", bins**2, "The picture has too many cells")
    x, y = (_edges(law.marginal(name), bins) for name in species)
    cloud, columns = law.cloud, [species_index(law.species, name) for name in species]
    points = cloud.points[:, columns]
    if cloud.covariances is None:
        mass = np.histogramdd(points, (x, y), weights=cloud.weights)[0]
    else:
        covariances = cloud.covariances[:, columns][..., columns]
        mass = _mass_in_cells(*_one_for_each_cell(cloud.weights, points, covariances, x, y), x, y)
    return Grid(x, y, mass / np.outer(np.diff(x), np.diff(y)))


def _edges(law: Distribution, bins: int) -> np.ndarray:
    low, high = law.quantile([UNDRAWN, 1 - UNDRAWN]) * law.omega
    width = max(high - low, 1.0) / bins
    if law.discrete:  # whole counts in each cell, or stripes appear
        low, width = low - 0.5, np.ceil(width)
    else:  # room for what spills from the outermost cells
        low, high = low - width, high + width
    return np.arange(low, max(high, low + 1) + width, width) / law.omega


def _one_for_each_cell(
    weights: np.ndarray, points: np.ndarray, covariances: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the Gaussians that are centred in one cell, keeping their mean and covariance."""
    column, row = np.searchsorted(x, points[:, 0]), np.searchsorted(y, points[:, 1])
    cells = np.unique(column * (len(y) + 1) + row, return_inverse=True)[1]
    totals = np.bincount(cells, weights)
    average = csr_array((weights / totals[cells], (cells, np.arange(len(cells)))))
    centres = average @ points
    offsets = points - centres[cells]
    about_centre = covariances + offsets[:, :, None] * offsets[:, None]
    return totals, centres, (average @ about_centre.reshape(-1, 4)).reshape(-1, 2, 2)


def _mass_in_cells(
    weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    variance_x = covariances[:, 0, 0] + TINY
    slope = covariances[:, 0, 1] / variance_x
    variance_given_x = np.maximum(covariances[:, 1, 1] - slope * covariances[:, 0, 1], 0) + TINY
    shares = np.diff(ndtr((x[:, None] - centres[:, 0]) / np.sqrt(variance_x)), axis=0)
    mass = np.zeros((len(x) - 1, len(y) - 1))
    for column, middle in enumerate((x[1:] + x[:-1]) / 2):
        near = shares[column] > _MIN_COLUMN_SHARE
        mean_given_x = centres[near, 1] + slope[near] * (middle - centres[near, 0])
        below = ndtr((y[:, None] - mean_given_x) / np.sqrt(variance_given_x[near]))
        mass[column] = np.diff(below @ (shares[column] * weights)[near])
    return mass
