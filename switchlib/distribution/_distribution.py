"""The one kind of answer that every method gives.

`Distribution` checks the arguments and gives the results their shape. A subclass supplies the law
itself, as `_pdf`, `_cdf` and `_extent`; probabilities of counts and quantiles follow from those.
The first two are linear in a weight for each environment, so a conditional law only changes those.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import as_printed, species_index
from switchlib._limits import require
from switchlib._numerics.constants import HUGE, MAX_BISECTIONS, ROUNDING, TINY, WHOLE
from switchlib.distribution._sampling import Replicates
from switchlib.model import Model
from switchlib.model._environments import Environment, combinations, environment_mask

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


#: Probability too small to matter in a distance or a quantile.
NEGLIGIBLE = 1e-14
#: The probability that a picture leaves out, at each end of a law.
UNDRAWN = 1e-4

#: A function of points and of a weight for each environment.
_Law = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Distribution(ABC):
    """The law Π(x, σ) of the concentrations x = n/Ω together with the environment σ.

    `master.stationary`, `ssa.stationary`, `pdmp.stationary` and `lna.stationary` return one, and
    `switchlib.master.evolve` a list of them. It can be pickled. The chapter "From reactions to
    drift and noise" defines the law.

    `pdf`, `cdf` and `pmf` take arrays. With ``environment=`` they give the joint law, whose total
    is that environment's `occupancy`, and `given` makes a law of that. With several species, the
    last axis of the argument runs over them.

    Attributes
    ----------
    model
        The model whose law this is.
    species
        Names of the species that it covers.
    method
        ``"master"``, ``"ssa"``, ``"pdmp"`` or ``"lna"``.
    discrete
        Whether it lives on whole counts.
    occupancy
        The probability of each environment, by index.
    sampling_error
        The expected total variation due to sampling, or 0 where nothing was sampled. With several
        species, `pdmp` and `lna` give the largest among the marginals.
    cutoff_mass
        The error that comes from truncating the states of a master equation: a bound for a law in
        time, and a cautious estimate for a stationary one.

    Examples
    --------
    >>> import switchlib as sw
    >>> law = sw.master.stationary(sw.paper.linear())
    >>> law
    <Distribution by master. A: mean 1, variance 0.154815>
    >>> law.occupancy.round(3)
    array([0.5, 0.5])
    """

    discrete = False
    sampling_error = 0.0
    cutoff_mass = 0.0
    #: The factor by which `given` has multiplied the probability of each environment.
    _condition: np.ndarray | float = 1.0
    _replicates: Replicates | None = None

    def __init__(
        self,
        model: Model,
        method: str,
        occupancy: np.ndarray,
        mean: ArrayLike,
        covariance: ArrayLike,
        species: str | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self.occupancy = occupancy
        self.species = model.species if species is None else (species,)
        self._mean = np.atleast_1d(mean)
        self._covariance = np.atleast_2d(covariance)
        self._mean_error = np.zeros(len(self.species))

    @property
    def omega(self) -> float:
        """The system size Ω of the model."""
        return self.model.omega

    @property
    def environments(self) -> tuple[str, ...]:
        """Names of the model's environments, in the order of `occupancy`.

        With groups, each is a combination of their names, such as ``a0+b1``.
        """
        return combinations(self.model.environments)

    def mean(self, species: str | None = None) -> Any:
        """The mean concentration ⟨x⟩ = ⟨n⟩/Ω, over all environments.

        Parameters
        ----------
        species
            The name of one species. It may be left out if there is only one, or to get them all.

        Returns
        -------
        float or numpy.ndarray
            A number, or an array by species if there are several and none is named.

        Raises
        ------
        ValueError
            If there is no such species.

        Examples
        --------
        >>> import switchlib as sw
        >>> round(sw.master.stationary(sw.paper.dimer()).mean(), 4)
        1.0321
        """
        return self._pick(self._mean, species)

    def var(self, species: str | None = None) -> Any:
        """The variance ⟨x²⟩ − ⟨x⟩² of the concentration. That of the count is Ω² times as large.

        It takes, returns and raises as `mean` does.

        Parameters
        ----------
        species
            The name of one species. It may be left out if there is only one, or to get them all.

        Examples
        --------
        >>> import switchlib as sw
        >>> round(sw.master.stationary(sw.paper.dimer()).var(), 4)
        0.1204
        """
        return self._pick(np.diag(self._covariance), species)

    def std(self, species: str | None = None) -> Any:
        """The standard deviation of the concentration, which is the square root of `var`.

        It takes, returns and raises as `mean` does.

        Parameters
        ----------
        species
            The name of one species. It may be left out if there is only one, or to get them all.

        Examples
        --------
        >>> import switchlib as sw
        >>> poisson = sw.master.stationary(sw.Model(["-> A; 9", "A -> ; 1"]))
        >>> round(poisson.std(), 4)
        3.0
        """
        return self.var(species) ** 0.5

    def cov(self) -> np.ndarray:
        """The covariances ⟨xᵢxⱼ⟩ − ⟨xᵢ⟩⟨xⱼ⟩ of the concentrations.

        Returns
        -------
        numpy.ndarray
            A square matrix, in the order of `species`.

        Examples
        --------
        >>> import switchlib as sw
        >>> pairs = sw.Model(["-> A + B; 2", "A -> ; 1", "B -> ; 1"])
        >>> sw.master.stationary(pairs).cov().round(4)
        array([[2., 1.],
               [1., 2.]])
        """
        return self._covariance.copy()

    def standard_error(self, species: str | None = None) -> Any:
        """The sampling error of `mean`, from the spread between independent chains.

        It is 0 where nothing was sampled. It takes, returns and raises as `mean` does.

        Parameters
        ----------
        species
            The name of one species. It may be left out if there is only one, or to get them all.

        Examples
        --------
        >>> import switchlib as sw
        >>> sample = sw.ssa.stationary(sw.paper.linear(omega=10), events=1e6, rng=1)
        >>> abs(sample.mean() - 1) < 5 * sample.standard_error()
        True
        """
        return self._pick(self._mean_error, species)

    def pdf(self, x: ArrayLike, environment: Environment | None = None) -> Any:
        """The density Π(x), or Π(x, σ) in one environment.

        On whole counts it is Ω P(n) for the count n nearest to Ωx, with a factor Ω for each
        species, so that laws of all four methods can be drawn on the same axes.

        Parameters
        ----------
        x
            The concentration, or an array of them. With several species, the last axis runs over
            them.
        environment
            An environment, by name or index, for the law jointly with it. The default is the sum
            over all of them.

        Returns
        -------
        float or numpy.ndarray
            A value for each point of `x`.

        Raises
        ------
        ValueError
            For an unknown environment, NaN, or points without one entry for each species; and
            where a conserved total leaves the theory no joint density.

        Examples
        --------
        >>> import switchlib as sw
        >>> uniform = sw.pdmp.stationary(sw.paper.linear())
        >>> uniform.pdf([0.2, 0.5, 1.5]).round(4)
        array([0.  , 0.75, 0.75])
        """
        return self._evaluate(self._pdf, x, environment)

    def cdf(self, x: ArrayLike, environment: Environment | None = None) -> Any:
        """The probability of a concentration of at most `x`, in every species at once.

        Parameters
        ----------
        x
            The concentration, or an array of them. With several species, the last axis runs over
            them.
        environment
            An environment, by name or index, for the law jointly with it. The default is the sum
            over all of them.

        Returns
        -------
        float or numpy.ndarray
            A value for each point of `x`.

        Raises
        ------
        ValueError
            As `pdf` does, and for the theory of several species: take its `marginal` first.

        Examples
        --------
        >>> import switchlib as sw
        >>> uniform = sw.pdmp.stationary(sw.paper.linear())
        >>> print(round(uniform.cdf(1), 4), round(uniform.cdf(1, "G1"), 4))
        0.5 0.125
        """
        if self.discrete:  # a point in single precision could fall just short of the count it means
            x = as_printed(x)
        return np.minimum(self._evaluate(self._cdf, x, environment), 1.0)

    def pmf(self, n: ArrayLike, environment: Environment | None = None) -> Any:
        """The probability P(n) of the count `n`, or P(n, σ) in one environment.

        For a density this is the mass between (n − ½)/Ω and (n + ½)/Ω, and n = 0 takes all that
        lies below. The chapter "How accurate is the theory?" compares laws in this form.

        Parameters
        ----------
        n
            The count, or an array of them. With several species, the last axis runs over them.
        environment
            An environment, by name or index, for the law jointly with it. The default is the sum
            over all of them.

        Returns
        -------
        float or numpy.ndarray
            A value for each point of `n`.

        Raises
        ------
        ValueError
            As `cdf` does, and for a count that is not whole.

        Examples
        --------
        >>> import switchlib as sw
        >>> poisson = sw.master.stationary(sw.Model(["-> A; 1", "A -> ; 1"]))
        >>> poisson.pmf([0, 1, 2]).round(4)
        array([0.3679, 0.3679, 0.1839])
        """
        counts = np.clip(np.asarray(n, float), -HUGE, HUGE)
        if (abs(counts - np.round(counts)) > WHOLE).any():
            raise ValueError("pmf takes whole counts; for concentrations use pdf or cdf.")
        return self._evaluate(self._pmf, np.round(counts), environment)

    def quantile(self, q: ArrayLike) -> Any:
        """The least concentration at which `cdf` reaches `q`.

        Parameters
        ----------
        q
            A probability from 0 to 1, or an array of them.

        Returns
        -------
        float or numpy.ndarray
            A concentration for each level in `q`.

        Raises
        ------
        ValueError
            For a level outside 0 to 1, or a law of several species: take its `marginal` first.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.pdmp.stationary(sw.paper.linear()).quantile([0.25, 0.5]).round(4)
        array([0.6667, 1.    ])
        """
        if len(self.species) > 1:
            raise ValueError(
                f"quantile needs one species; call .marginal({self.species[0]!r}) first."
            )
        levels = np.asarray(q, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"A quantile's level must lie between 0 and 1, not {levels}.")
        low, high = (np.full(levels.shape, end) for end in self._extent())
        levels = np.clip(levels, NEGLIGIBLE, 1 - ROUNDING)  # a long sum may never get to 1
        for _ in range(MAX_BISECTIONS):
            middle = (low + high) / 2
            reached = self.cdf(middle) >= levels
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        if self.discrete:
            high = np.round(high * self.omega) / self.omega
        return high[()]  # which is a plain number if `q` is one

    def likely_counts(self) -> np.ndarray:
        """The counts that carry all but a negligible part of the probability.

        Returns
        -------
        numpy.ndarray
            Whole counts to give to `pmf`, by (point, species) if there are several species.

        Raises
        ------
        ValueError
            If they are more states than `switchlib.limits` allows, and for the theory of several
            species.

        Examples
        --------
        >>> import switchlib as sw
        >>> law = sw.master.stationary(sw.Model(["-> A; 2", "A -> ; 1"]))
        >>> n = law.likely_counts()
        >>> print(round(law.pmf(n) @ (n - 2) ** 3, 6))  # the third central moment
        2.0
        """
        low, high = (max(0, round(end * self.omega)) for end in self._extent())
        require("states", high - low, "The law covers too many counts")
        return np.arange(max(0, low - 1), high + 2)

    def marginal(self, species: str) -> "Distribution":
        """The law of one species, summed over the others but still joint with the environment.

        Parameters
        ----------
        species
            The name of the species to keep.

        Returns
        -------
        Distribution

        Raises
        ------
        ValueError
            If there is no such species.

        Examples
        --------
        >>> import switchlib as sw
        >>> pairs = sw.Model(["-> A + B; 2", "A -> ; 1", "B -> ; 2"])
        >>> sw.master.stationary(pairs).marginal("B")
        <Distribution by master. B: mean 1, variance 1>
        """
        species_index(self.species, species)
        return self

    def given(self, environment: Environment) -> "Distribution":
        """The law Π(x | σ) of the paths that are in one environment.

        With groups, a name selects every combination that has it, and a list of names those that
        have them all. The errors are those of the conditional law.

        Parameters
        ----------
        environment
            An environment, by name or index. With groups, also a list of names.

        Returns
        -------
        Distribution
            By the same method. If it is on counts, it can be the `x0` of an exact solver.

        Raises
        ------
        ValueError
            If the environment is unknown, has no probability, or is too rare in a sample.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.pdmp.stationary(sw.paper.linear()).given("G1")
        <Distribution by pdmp. A: mean 1.22222, variance 0.0987654>
        """
        chosen = environment_mask(self.environments, environment)
        share = self.occupancy @ chosen
        if not share > self.cutoff_mass + TINY:
            raise ValueError(f"The environment {environment!r} has no probability in this law.")
        law = copy.copy(self)
        law._become_conditional(chosen, share)  # noqa: SLF001  (which is our own copy)
        return law

    def to_dataframe(self) -> "pandas.DataFrame":
        """The law as a table, with a row for each environment and each state or cell of a grid.

        Returns
        -------
        pandas.DataFrame
            The name of the ``environment``, the count of each species, and their ``probability``,
            which sums to 1. A density has 1,000 equal cells in place of counts, with the
            concentration ``x`` and the ``density`` at the middle of each.

        Raises
        ------
        ValueError
            For a density of several species: take its `marginal` first.

        Examples
        --------
        >>> import switchlib as sw
        >>> law = sw.master.stationary(sw.paper.linear(omega=1))
        >>> law.to_dataframe().head(2).round(3)
          environment  A  probability
        0          G0  0        0.241
        1          G0  1        0.166
        """
        from switchlib.distribution._table import table_of  # here, since pandas is slow to import

        return table_of(self)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the distribution with `switchlib.plot.distribution`, and return the axes.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw in. The default is the current axes.
        **style
            Keywords for `switchlib.plot.distribution`, such as ``species``, ``color`` or ``label``.

        Examples
        --------
        >>> import switchlib as sw
        >>> from matplotlib.figure import Figure
        >>> ax = sw.master.stationary(sw.paper.linear()).plot(Figure().subplots())
        >>> ax.get_ylabel()
        'probability density'
        """
        from switchlib import plot  # here, since Matplotlib is slow to import

        return plot.distribution(self, ax, **style)

    def set_errors(self, sampling_error: float, standard_error: ArrayLike) -> None:
        """For a solver that samples: state the errors of the law and of its mean.

        Parameters
        ----------
        sampling_error
            The expected total variation distance from the true law.
        standard_error
            The standard error of the mean of each species.

        Examples
        --------
        >>> import switchlib as sw
        >>> law = sw.pdmp.stationary(sw.paper.linear())
        >>> law.set_errors(0.02, 0.005)
        >>> law.sampling_error, law.standard_error()
        (0.02, 0.005)
        """
        self.sampling_error = float(sampling_error)
        self._mean_error = np.full(len(self.species), standard_error, float)

    def __repr__(self) -> str:
        moments = (
            f"{name}: mean {self.mean(name):.6g}, variance {self.var(name):.6g}"
            for name in self.species
        )
        error = f"; sampling error {self.sampling_error:.2g}" if self.sampling_error else ""
        return f"<Distribution by {self.method}. {'; '.join(moments)}{error}>"

    @abstractmethod
    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The density at a list of points, summed over environments with the weights `chosen`."""

    @abstractmethod
    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The same for the probability at or below each point."""

    @abstractmethod
    def _extent(self) -> tuple[float, float]:
        """Concentrations outside which the probability is negligible."""

    def _parts(self) -> tuple[np.ndarray, np.ndarray | float, np.ndarray]:
        """The law as a sum of parts: their means, widths and weights by (part, environment)."""
        raise NotImplementedError(f"{type(self).__name__} cannot be conditioned.")

    def _become_conditional(self, chosen: np.ndarray, share: float) -> None:
        """Keep the `chosen` environments, which have this `share` of the probability."""
        self._condition = self._condition * chosen / share
        self.occupancy = self.occupancy * chosen / share
        self.cutoff_mass /= share
        centres, widths, weights = self._parts()
        _, mean, variance = moments_of(centres, widths, weights * self._condition)
        self._mean = np.atleast_1d(mean)
        self._covariance = np.atleast_2d(variance)
        if self._replicates is not None:
            self.set_errors(*self._replicates.errors(self._condition, self.std()))
        else:  # at worst, all of any error lies in those environments
            self.set_errors(self.sampling_error / share, self._mean_error / share)

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        lower = np.where(n > 0, self._cdf((n - 0.5) / self.omega, chosen), 0.0)
        upper = self._cdf((n + 0.5) / self.omega, chosen)
        return np.where(n < 0, 0.0, np.maximum(upper - lower, 0))

    def _evaluate(self, function: _Law, values: ArrayLike, environment: Environment | None) -> Any:
        """Call `function` on a flat list of points, and give the result the shape of `values`."""
        chosen = self._chosen(environment)
        points = np.clip(np.asarray(values, float), -HUGE, HUGE)
        if np.isnan(points).any():
            raise ValueError("A distribution cannot be evaluated at NaN.")
        if len(self.species) == 1:
            flat = points.ravel()
            shape = points.shape
        elif points.shape[-1:] == (len(self.species),):
            flat = points.reshape(-1, len(self.species))
            shape = points.shape[:-1]
        else:
            raise ValueError(
                f"Give points whose last axis holds {', '.join(self.species)}, or take one "
                f"species with .marginal({self.species[0]!r})."
            )
        return function(flat, chosen).reshape(shape)[()]

    def _chosen(self, environment: Environment | None = None) -> np.ndarray:
        """A weight for each environment, which is 0 unless that is named, or none is."""
        if environment is None:
            return self._condition * np.ones(len(self.occupancy))
        return self._condition * environment_mask(self.environments, environment)

    def _pick(self, values: np.ndarray, species: str | None) -> Any:
        if species is None and len(values) > 1:
            return values.copy()
        return float(values[species_index(self.species, species or 0)])


def moments_of(
    centres: np.ndarray, widths: np.ndarray | float, weights: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The occupancy, the mean and the variance of a law that is a sum of `_parts`."""
    # A fit makes thousands of laws, and NumPy's own sums are slow along a short axis.
    occupancy = np.array([column.sum() for column in weights.T])
    probability = weights @ np.ones(len(occupancy))
    mean = np.einsum("i,i", probability, centres)
    variance = np.einsum("i,i", probability, (centres - mean) ** 2 + widths**2)
    return occupancy, mean, variance


def record_sampling(law: Distribution, replicates: Replicates) -> None:
    """Give a one-species law its errors, and the `replicates` from which they come."""
    law._replicates = replicates  # noqa: SLF001  (users hold laws, so this is no public attribute)
    law.set_errors(*replicates.errors(np.ones(len(law.occupancy)), law.std()))
