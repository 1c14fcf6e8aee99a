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

#: The probability inside each region, from the outermost in.
_REGIONS = (0.95, 0.8, 0.5)
#: The opacity of the shade outside them all, and then inside each.
_OPACITIES = (0, 0.12, 0.28, 0.48)
#: Cells along each axis. A sample needs larger ones, to keep its noise out of the regions.
_CELLS = {"master": 150, "ssa": 50}
#: The same for any other method.
_USUAL_CELLS = 80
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
    grid = density_grid(law, names, bins=_CELLS.get(law.method, _USUAL_CELLS))
    if law.discrete:
        _fill(grid, ax, style)
    else:
        _outline(grid, ax, style)
    ax.autoscale()


def _levels(density: np.ndarray) -> np.ndarray:
    """The least density inside each region, which takes in cells from the highest down."""
    heights = np.sort(density, axis=None)[::-1]
    wanted = np.multiply(_REGIONS, heights.sum())
    last_inside = np.searchsorted(np.cumsum(heights), wanted)
    return heights[last_inside]


def _fill(grid: Grid, ax: Axes, style: dict[str, Any]) -> None:
    shades = [to_rgba(style["color"], opacity) for opacity in _OPACITIES]
    depth = np.digitize(grid.density.T, _levels(grid.density))  # how many regions hold each cell
    ax.pcolorfast(grid.x, grid.y, depth, cmap=ListedColormap(shades), vmin=0, vmax=len(_REGIONS))
    # An image has no entry in a legend, so an empty patch in the middle region's shade stands in.
    ax.fill([], [], color=shades[2], linewidth=0, label=style["label"], gid=style["gid"])


def _outline(grid: Grid, ax: Axes, style: dict[str, Any]) -> None:
    # A blur of one cell keeps sampling noise out of the lines.
    padded = np.pad(grid.density, _EMPTY_CELLS)
    density = gaussian_filter(padded, sigma=1.0, mode="constant")
    color = style["color"]
    linestyle = style.get("linestyle", "-")
    linewidth = style.get("linewidth", 1.2)
    ax.contour(
        _middles(grid.x),
        _middles(grid.y),
        density.T,
        levels=np.unique(_levels(density)),
        colors=[color],
        linestyles=[linestyle],
        linewidths=[linewidth],
    )
    # Contours have no entry in a legend, so an empty line stands in.
    names = {"label": style["label"], "gid": style["gid"]}
    ax.plot([], [], color=color, linestyle=linestyle, linewidth=linewidth, **names)


def _middles(edges: np.ndarray) -> np.ndarray:
    """The middles of the cells between evenly spaced edges, and of the empty ones about them."""
    cells = np.arange(-_EMPTY_CELLS, len(edges) - 1 + _EMPTY_CELLS)
    width = edges[1] - edges[0]
    return edges[0] + width * (cells + 0.5)


# The density on a grid ----------------------------------------------------------------------------


#: A Gaussian with less than this share of its mass in a column makes no visible mark on it.
_MIN_COLUMN_SHARE = 1e-5


class _Gaussians(NamedTuple):
    """A mixture in the plane. Each array has the Gaussian as its first axis."""

    weights: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray


def density_grid(law: Distribution, species: tuple[str, str], bins: int) -> Grid:
    """The density of two of a law's species, on about `bins` cells each way."""
    if not isinstance(law, Joint):
        raise ValueError(f"This law can draw only one species; give species={species[0]!r}.")
    require("states", bins**2, "The picture has too many cells")
    x, y = (_edges(law.marginal(name), bins) for name in species)
    cloud = law.cloud
    chosen = [species_index(law.species, name) for name in species]
    points = cloud.points[:, chosen]
    if cloud.covariances is None:
        mass, _ = np.histogramdd(points, bins=(x, y), weights=cloud.weights)
    else:
        covariances = cloud.covariances[:, chosen][..., chosen]
        held = cloud.weights > 0  # a conditional law gives the others no weight
        gaussians = _Gaussians(cloud.weights[held], points[held], covariances[held])
        merged = _one_for_each_cell(gaussians, x, y)
        mass = _mass_in_cells(merged, x, y)
    areas = np.outer(np.diff(x), np.diff(y))
    return Grid(x, y, mass / areas)


def _edges(law: Distribution, bins: int) -> np.ndarray:
    """The edges of the cells along one species, as concentrations."""
    low, high = law.quantile([UNDRAWN, 1 - UNDRAWN]) * law.omega
    width = max(high - low, 1.0) / bins
    if law.discrete:
        # Each cell must hold the same whole number of counts, or stripes appear.
        low -= 0.5
        width = np.ceil(width)
    else:
        # One more cell at either end catches what spills from the outermost ones.
        low -= width
        high += width
    high = max(high, low + 1)
    return np.arange(low, high + width, width) / law.omega


def _one_for_each_cell(gaussians: _Gaussians, x: np.ndarray, y: np.ndarray) -> _Gaussians:
    """Merge the Gaussians that are centred in one cell, keeping their mean and covariance.

    With ⟨·⟩ for the weighted average within a cell, the centres m and covariances C merge to

        centre = ⟨m⟩,    covariance = ⟨C + (m − centre)(m − centre)ᵀ⟩.
    """
    column = np.searchsorted(x, gaussians.centres[:, 0])
    row = np.searchsorted(y, gaussians.centres[:, 1])
    # Only the cells that hold a centre are numbered.
    _, cell = np.unique(column * (len(y) + 1) + row, return_inverse=True)
    weights = np.bincount(cell, gaussians.weights)
    shares = gaussians.weights / weights[cell]
    average = csr_array((shares, (cell, np.arange(len(cell)))))  # ⟨·⟩, by (cell, Gaussian)
    centres = average @ gaussians.centres
    offsets = gaussians.centres - centres[cell]
    about_centre = gaussians.covariances + offsets[:, :, None] * offsets[:, None]
    covariances = average @ about_centre.reshape(-1, 4)
    return _Gaussians(weights, centres, covariances.reshape(-1, 2, 2))


def _mass_in_cells(gaussians: _Gaussians, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The probability of each cell, by (column, row).

    A Gaussian's share of a column follows from its marginal law in x. Within the column, y has the
    Gaussian law that is conditional on x being the column's middle:

        slope = covariance / variance_x,
        mean_given_x = mean_y + slope (middle − mean_x),
        variance_given_x = variance_y − slope · covariance.
    """
    mean_x, mean_y = gaussians.centres.T
    variance_x = gaussians.covariances[:, 0, 0] + TINY
    variance_y = gaussians.covariances[:, 1, 1]
    covariance = gaussians.covariances[:, 0, 1]
    slope = covariance / variance_x
    variance_given_x = np.maximum(variance_y - slope * covariance, 0) + TINY

    left_of_edge = ndtr((x[:, None] - mean_x) / np.sqrt(variance_x))
    shares = np.diff(left_of_edge, axis=0)  # by (column, Gaussian)
    middles = (x[1:] + x[:-1]) / 2
    mass = []
    for middle, share in zip(middles, shares, strict=True):
        near = share > _MIN_COLUMN_SHARE
        mean_given_x = mean_y[near] + slope[near] * (middle - mean_x[near])
        below_edge = ndtr((y[:, None] - mean_given_x) / np.sqrt(variance_given_x[near]))
        in_column = share[near] * gaussians.weights[near]
        mass.append(np.diff(below_edge @ in_column))
    return np.array(mass)
