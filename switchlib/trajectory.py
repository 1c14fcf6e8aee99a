"""Sample paths, as `ssa` and `pdmp` return them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from switchlib._checks import species_index
from switchlib.model import Model
from switchlib.model._environments import combinations

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The state (x, σ) at each requested time. ``path["A"]`` is the concentration of A.

    `ssa.simulate` and `pdmp.simulate` return one, and it can be pickled. With ``runs=N``,
    `environment`, concentrations and counts have a leading axis of length N. The chapter "A gene
    that switches" shows such a path.

    Attributes
    ----------
    model : Model
        The model that was simulated.
    method
        ``"ssa"`` or ``"pdmp"``.
    t
        The times, shared by all runs.
    environment
        The index of the environment at each time.

    Examples
    --------
    >>> import switchlib as sw
    >>> path = sw.pdmp.simulate(sw.Model(["A -> ; 1"]), [0, 1, 2], x0=1)
    >>> path
    <Trajectory of A by pdmp: 3 times>
    >>> path["A"].round(4)
    array([1.    , 0.3679, 0.1353])
    """

    model: Model
    method: str
    t: np.ndarray
    environment: np.ndarray
    # By (..., time, species): counts from ssa, concentrations from pdmp.
    _amounts: np.ndarray
    _switches: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def species(self) -> tuple[str, ...]:
        """Names of the model's species."""
        return self.model.species

    @property
    def environments(self) -> tuple[str, ...]:
        """Names of the model's environments, which `environment` indexes.

        With groups, each is a combination of their names, such as ``a0+b1``.
        """
        return combinations(self.model.environments)

    @property
    def omega(self) -> float:
        """The system size Ω of the model."""
        return self.model.omega

    @property
    def switches(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The exact times of the switches and the environments entered, beginning with time 0.

        Only a single path from `switchlib.pdmp.simulate` keeps them; otherwise this is None.
        """
        return self._switches

    def __getitem__(self, species: str) -> np.ndarray:
        amounts = self._amounts[..., species_index(self.species, species)]
        if self.method == "ssa":
            return amounts / self.omega
        return amounts

    def counts(self, species: str) -> np.ndarray:
        """The number of molecules n = Ωx of one species.

        Parameters
        ----------
        species
            The name of the species.

        Returns
        -------
        numpy.ndarray
            By time, or by (run, time). They are integers from `ssa`, and unrounded from `pdmp`.

        Raises
        ------
        ValueError
            If there is no such species.

        Examples
        --------
        >>> import switchlib as sw
        >>> path = sw.ssa.simulate(sw.Model(["A -> ; 1"], omega=50), [0, 100], x0=2, rng=1)
        >>> path.counts("A").tolist()
        [100, 0]
        """
        amounts = self._amounts[..., species_index(self.species, species)]
        if self.method == "ssa":
            return amounts
        return amounts * self.omega

    def to_dataframe(self, counts: bool = False) -> "pandas.DataFrame":
        """The paths as a table, with a row for each run and time.

        Parameters
        ----------
        counts
            Whether to give each species as `Trajectory.counts` does, in place of its concentration.

        Returns
        -------
        pandas.DataFrame
            Columns ``t``, ``environment`` and each species, after ``run`` if there are runs.
            A species that bears one of those three names gets a trailing underscore.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.pdmp.simulate(sw.Model(["-> A; 2"]), [0, 1], x0=0).to_dataframe().round(3)
             t  environment    A
        0  0.0            0  0.0
        1  1.0            0  2.0
        """
        import pandas  # here, since it is slow to import

        shape = self.environment.shape
        columns = {}
        if self.environment.ndim > 1:
            columns["run"] = np.arange(len(self.environment))[:, None]
        columns["t"] = self.t
        columns["environment"] = self.environment
        for name in self.species:
            heading = f"{name}_" if name in columns else name
            columns[heading] = self.counts(name) if counts else self[name]
        flat = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
        return pandas.DataFrame(flat)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the path with `switchlib.plot.trajectory`, and return the axes.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw in. The default is the current axes.
        **style
            Keywords for `switchlib.plot.trajectory`, such as ``species``, ``color`` or ``label``.

        Examples
        --------
        >>> import switchlib as sw
        >>> from matplotlib.figure import Figure
        >>> path = sw.ssa.simulate(sw.paper.linear(), range(10), x0=1, rng=1)
        >>> path.plot(Figure().subplots()).get_xlabel()
        'time $t$'
        """
        from switchlib import plot  # here, since Matplotlib is slow to import

        return plot.trajectory(self, ax, **style)

    def __repr__(self) -> str:
        species = ", ".join(self.species)
        runs = f", {len(self.environment)} runs" if self.environment.ndim > 1 else ""
        return f"<Trajectory of {species} by {self.method}: {len(self.t)} times{runs}>"
