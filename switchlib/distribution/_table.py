"""A law as a table, for `Distribution.to_dataframe`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from switchlib.distribution._distribution import Distribution

#: The equal cells into which the range of a density is cut.
_CELLS = 1000


def table_of(law: "Distribution") -> pd.DataFrame:
    columns_in = _on_counts if law.discrete else _on_a_grid
    parts = []
    for environment in law.environments or (0,):
        parts.append(pd.DataFrame({"environment": environment} | columns_in(law, environment)))
    return pd.concat(parts, ignore_index=True)


def _on_counts(law: "Distribution", environment: str | int) -> dict[str, np.ndarray]:
    counts = law.likely_counts()
    columns = {}
    for name, column in zip(law.species, np.atleast_2d(counts.T), strict=True):
        heading = f"{name}_" if name in ("environment", "probability") else name
        columns[heading] = column
    return columns | {"probability": law.pmf(counts, environment)}


def _on_a_grid(law: "Distribution", environment: str | int) -> dict[str, np.ndarray]:
    if len(law.species) > 1:
        raise ValueError(f"A grid is for one species; call .marginal({law.species[0]!r}) first.")
    low, high = law.quantile([0, 1])
    cells = _CELLS if low < high else 1
    edges = np.linspace(low, high, cells + 1)
    x = (edges[:-1] + edges[1:]) / 2
    below = law.cdf(edges[1:], environment)
    probability = np.maximum(np.diff(below, prepend=0), 0)
    return {"x": x, "density": law.pdf(x, environment), "probability": probability}
