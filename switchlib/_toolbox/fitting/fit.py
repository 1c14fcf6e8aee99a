"""The function `fit`, and its result, which works out the intervals and the test when asked."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import number
from switchlib._toolbox.fitting import display
from switchlib._toolbox.fitting.experiment import Experiment, checked_counts, checked_experiment
from switchlib._toolbox.fitting.goodness import Goodness, goodness_of_fit
from switchlib._toolbox.fitting.likelihood import Likelihood, OutOfWorkError, Point
from switchlib._toolbox.fitting.roles import burst_values, free_names, unit_of_time
from switchlib._toolbox.fitting.search import find_optima, resolve_outliers
from switchlib._toolbox.fitting.uncertainty import LOOSE, Uncertainty, assess, quick_ridge_notes
from switchlib.model import Model
from switchlib.model._arguments import Environment0

#: The work that printing may spend on the intervals: about twenty seconds of one core.
_WORK_TO_PRINT = 1e8


def fit(
    model: Model,
    counts: ArrayLike | Mapping[Any, ArrayLike],
    *,
    free: Iterable[str],
    copies: int = 1,
    capture: float = 1.0,
    x0: Any = None,
    environment0: Environment0 = None,
) -> "Fit":
    """Fit a one-species model to counts, by maximising ln L = Σ ln P(n) over the cells.

    P is the exact solution of the master equation: the stationary law, or the law at the time when
    the cell was counted. The search starts from the model's values and from others suggested by
    the data, and gives the same answer every time. See "Fitting a model to counts".

    Parameters
    ----------
    model
        A `Model` of one species. It gives the values of the fixed parameters, and the starting
        values of the free ones.
    counts
        The number of molecules in each cell: whole counts, whatever the model's Ω. For a time
        course, a mapping from each time to the counts of the cells taken then.
    free
        Names of the parameters to estimate. One that is negative in `model`, such as a voltage, may
        take either sign. The others stay positive.
    copies
        The number of independent copies of the whole model in a cell. Each count is their sum.
    capture
        The probability that a molecule is seen, independently of the others.
    x0
        For a time course, the concentration at which each copy starts at time 0, or a
        `Distribution` on counts. The default is the stationary law with the rates frozen at time 0,
        as `Model.at` gives them.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others.

    Returns
    -------
    Fit
        The estimates, with their intervals and a test of the fit.

    Raises
    ------
    ValueError
        If the counts are not whole numbers; if a rate depends on ``t`` and the counts have no
        times, or they have times and the law cannot change; or if the model rules out the counts
        at all values tried.

    Examples
    --------
    A Poisson law, of which half the molecules are seen:

    >>> import switchlib as sw
    >>> model = sw.Model(["-> A; k", "A -> ; 1"], parameters={"k": 1})
    >>> result = sw.fit(model, [4, 5, 6], free=["k"], capture=0.5)
    >>> round(result.parameters["k"], 2)
    10.0
    >>> [round(end, 1) for end in result.intervals["k"]]
    [5.8, 16.0]
    """
    names = free_names(model, free)
    experiment = checked_experiment(model, counts, copies, capture, x0, environment0)
    return Fit(model, names, experiment)


class Fit:
    """The result of `fit`. Printing it shows the estimates, their intervals and the notes.

    Intervals that would take more than about twenty seconds are printed only once `intervals` has
    been read. Until then, the notes go by the curvature of ln L. Reading or printing a fit never
    changes it: if the intervals meet a better point, a note gives that. The log-likelihood is
    computed afresh at the estimates. The search stops short of values at which one term of a rate
    would be lost to rounding.

    Examples
    --------
    >>> import switchlib as sw
    >>> model = sw.Model(["-> A; k", "A -> ; 1"], parameters={"k": 1})
    >>> result = sw.fit(model, [0] * 50 + [6] * 50, free=["k"])
    >>> round(result.parameters["k"], 2), result.p_value < 0.001
    (3.0, True)
    """

    _tried_intervals = False

    def __init__(self, model: Model, free: list[str], experiment: Experiment) -> None:
        self._free = free
        # A stationary law is the same if all rates are scaled alike. Where the `_timed` parameters
        # can do that, one of them is `_held` at its given value. A course has times to go by.
        self._held: str | None = None
        self._timed: list[str] = []
        if not experiment.evolves(model):
            self._held, self._timed = unit_of_time(model, free)
        if self._held and model.parameters[self._held] == 0:
            model = model.replace(**{self._held: 1})
        searched = [name for name in free if name != self._held]
        likelihood = Likelihood(model, searched, experiment)
        with likelihood.watched("fit"):
            best, self._rivals, self._cut_short = find_optima(likelihood)
        self._likelihood, self._best = resolve_outliers(likelihood, best)
        self._experiment = self._likelihood.experiment

    def __getstate__(self) -> dict[str, Any]:
        """Plain values only, since what the solver keeps for reuse holds compiled code."""
        return {
            "free": (self._free, self._held, self._timed),
            "problem": (self._likelihood.model, self._likelihood.names, self._experiment),
            "optima": [(point.at, point.cost) for point in (self._best, *self._rivals)],
            "cut_short": self._cut_short,
            "uncertainty": vars(self).get("_uncertainty"),  # only if it has been computed
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "problem" not in state:
            state = _from_first_release(state)
        self._free, self._held, self._timed = state["free"]
        model, searched, self._experiment = state["problem"]
        self._likelihood = Likelihood(model, searched, self._experiment)
        optima = [Point(at, cost, logs=np.empty(0)) for at, cost in state["optima"]]
        # The best point comes first. It alone needs its law, which is solved for again.
        self._best = self._likelihood(optima[0].at)
        self._rivals = optima[1:]
        self._cut_short = state["cut_short"]
        if state["uncertainty"]:
            vars(self)["_uncertainty"] = state["uncertainty"]

    @property
    def model(self) -> Model:
        """The model of one copy, at the estimates. It holds all the molecules, seen or not."""
        return self._likelihood.model_at(self._best.at)

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate of each free parameter."""
        values = self.model.parameters
        return {name: values[name] for name in self._free}

    @property
    def log_likelihood(self) -> float:
        """ln L at the estimates."""
        return -self._best.cost

    @property
    def aic(self) -> float:
        """Akaike's criterion 2k − 2 ln L, for k free parameters.

        If they can all be scaled together without changing the fit, k is one less.
        """
        return 2 * len(self._likelihood.names) - 2 * self.log_likelihood

    @property
    def p_value(self) -> float:
        """The chance of so poor a fit if the model were true, by Pearson's χ² test.

        It is small where the best fit still misses the data, and about uniform under the true
        model. With too few cells or distinct counts to test the model, it is near 1.
        """
        return self._goodness.p_value

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% profile-likelihood intervals, which end at 0 or ``inf`` where the data set no limit.

        They are computed on first use, which changes no estimate.
        """
        found = self._uncertainty.intervals
        return {name: found[name] for name in self._free}

    @property
    def bursts(self) -> dict[str, tuple[float, float, float]]:
        """For the telegraph gene, the bursts' estimates and 95% intervals as (value, low, high).

        ``"size"`` is the mean number of molecules made in a burst, synthesis/off. ``"frequency"``
        is the rate of switching on in units of the decay rate. For other models this is empty.
        Some papers call 1/(1/on + 1/off) the frequency, which is the same for short bursts.
        """
        intervals = self._uncertainty.bursts
        values = burst_values(self.model)
        return {name: (values[name], low, high) for name, (low, high) in intervals.items()}

    @property
    def undetermined(self) -> list[str]:
        """The parameters that could be a hundred times larger or smaller, and fit about as well.

        This is a quick judgement from the curvature of ln L. `intervals` is the thorough one.
        """
        variances = self._goodness.covariance.diagonal()
        loose = list(compress(self._likelihood.names, variances > LOOSE))
        return [name for name in self._free if name in loose or name in self._timed]

    @property
    def notes(self) -> list[str]:
        """Sentences on what the counts leave undetermined. Empty if they bound every parameter."""
        if self._try_intervals():
            notes = list(self._uncertainty.notes)
        else:
            notes = display.undetermined(self.undetermined)
            notes += quick_ridge_notes(self._likelihood, self._best, self._goodness.covariance)
        if self._held:
            notes.append(
                "Stationary counts never fix the unit of time, so the rates "
                f"({', '.join(self._timed)}) are not determined, only their ratios. Here "
                f"{self._held} was held at {self.parameters[self._held]:g}. For intervals in that "
                "unit, leave it out of the free parameters."
            )
        return notes

    def pmf(self, n: ArrayLike, time: float | None = None) -> Any:
        """The fitted probability of counting `n` molecules in a cell, with its copies and capture.

        Parameters
        ----------
        n
            The count, or an array of them.
        time
            The time, which a time course needs. It need not be one of those measured.
        """
        if time is None and self._likelihood.evolves:
            raise ValueError("The law of a time course changes. Give the time, as in pmf(n, 10).")
        counts = checked_counts(np.ravel(n))
        experiment = self._experiment
        if time is not None:
            experiment = experiment.at(number("time", time))
        prediction = experiment.predict(self.model, largest=int(counts.max()))
        probabilities = np.exp(prediction.logs[0, counts])
        return probabilities.reshape(np.shape(n))[()]  # a number, if `n` is one

    def plot(self, ax: Any = None, *, data: bool = True, **style: Any) -> Any:
        """Draw the fitted law over a histogram of the counts, and return the axes.

        A time course has a panel for each time, and returns an array of axes.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw in. A time course takes an array of them, one for each time,
            and by default makes a new figure.
        data
            Whether to draw the histogram of the counts too.
        **style
            Matplotlib properties of the fitted line.
        """
        import matplotlib.pyplot as plt  # slow to load, and most fits are never drawn

        times = self._experiment.times
        if times is None:
            ax = ax or plt.gca()
        elif ax is None:
            ax = display.new_panels(plt.figure(), len(times))
        display.draw(ax, self._experiment, self.model, data, style)
        return ax

    def __repr__(self) -> str:
        if self._try_intervals():
            table = display.table(self.parameters, self.intervals, self.bursts)
            notes = self.notes
        else:
            table = display.table(self.parameters, intervals={}, bursts={})
            notes = [*self.notes, display.NO_INTERVALS]
        if self._cut_short:
            notes.append(display.CUT_SHORT)
        summary = (
            f"{display.set_up(self._experiment)}, log-likelihood {self.log_likelihood:.3f}, "
            f"AIC {self.aic:.3f}, p-value {self.p_value:.2g}"
        )
        sentences = display.verdict(self._goodness) + notes
        paragraphs = [textwrap.fill(text, width=80) for text in sentences]
        return "\n".join([*table, "", summary, *paragraphs])

    def _try_intervals(self) -> bool:
        """Whether the intervals are known, after one try with the work that printing may take."""
        if not (self._cut_short or self._tried_intervals):
            self._likelihood.max_work = self._likelihood.work + _WORK_TO_PRINT
            try:
                with suppress(OutOfWorkError):
                    _ = self._uncertainty
                self._tried_intervals = True  # a try that Ctrl-C ends does not count
            finally:
                self._likelihood.max_work = math.inf
        return "_uncertainty" in vars(self)

    @cached_property
    def _goodness(self) -> Goodness:
        return goodness_of_fit(self._likelihood, self._best)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        with self._likelihood.watched("intervals"):
            return assess(self._likelihood, self._best, self._rivals, self._timed)


def _from_first_release(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickle from version 0.1.0, which held the attributes as they were then."""
    old = state["_likelihood"]
    experiment = Experiment(old.histogram[None], copies=old.copies)
    return {
        "free": (state["_free"], state["_held"], state["_timed"]),
        "problem": (old.model, old.names, experiment),
        "optima": [(point.at, point.cost) for point in (state["_best"], *state["_rivals"])],
        "cut_short": False,
        "uncertainty": None,
    }
