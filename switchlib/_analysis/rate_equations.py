"""The deterministic rate equations, integrated with LSODA.

`follow` and `attractors` make rough runs, to four digits and for a bounded number of steps, that
tell the solvers where a process goes. No answer rests on them. The environment enters through its
occupancy, as in a mean-field approximation.

References
----------
Petzold (1983), SIAM Journal on Scientific and Statistical Computing 4, 136.
"""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from switchlib._analysis import conservation
from switchlib._common import MAX_COUNT, ROUNDING
from switchlib.model._process import Process

#: Enough for some tens of turns of a cycle, and a few tenths of a second at most.
_MAX_ROUGH_STEPS = 1500
#: Longer than any relaxation with rates that span ten decades.
FOREVER = 1e14
#: A run that has not settled, and has grown this many times over, is taken to grow for ever.
RUNAWAY_FACTOR = 1e6
#: Further starts lie this many times further out than the first attractor.
_FAR_START = 100
#: One that does not come in to this share of its distance may be on a neutral orbit, or on a line
#: of fixed points. It counts only if a start from twice as far ends as near to it as that.
_DRAWN_IN = 0.05


class UnboundedError(ValueError):
    """Paths can run off to infinity."""


class RoughRun(NamedTuple):
    """The counts at the end of a run, and the least and greatest on the way."""

    final: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


def unbounded(name: str) -> UnboundedError:
    return UnboundedError(
        f"{name} can grow without bound, so there is no stationary law. Add a reaction that "
        "removes it, confine it with within=, or follow it in time with simulate or evolve. If "
        "it may die out instead, sw.master.passage_probability gives the chance, with to=0 and a "
        "far before=."
    )


def lsoda_steps(
    start: np.ndarray, end: float, **equations: Any
) -> Iterator[tuple[float, np.ndarray]]:
    """The time and the state after each step, until `end` or a failure. SciPy takes `equations`."""
    from scipy.integrate import LSODA

    solver = LSODA(t0=0, y0=start, t_bound=end, **equations)
    while solver.status == "running":
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        yield solver.t, solver.y


class _RateEquations:
    """The velocity of a state that holds the amounts, then the occupancy of each environment."""

    def __init__(self, process: Process, stoichiometry: np.ndarray, large: bool) -> None:
        self.process, self.size = process, len(process.species)
        self.formulas = process.network.rates if large else process.network.propensities
        occupancy = np.eye(process.environment_count)
        switching = occupancy[process.targets] - occupancy[:, None]
        # In the limit of large Ω, a switch moves too few molecules to count.
        moves = np.dstack([stoichiometry * ~(process.switches & large)[..., None], switching])
        self.moves = moves.reshape(-1, moves.shape[2])

    def fluxes(self, time: float, state: np.ndarray) -> np.ndarray:
        x, occupancy = np.maximum(state[: self.size], 0), state[self.size :]
        return (self.process.usable_rates(self.formulas, x, time) * occupancy[:, None]).ravel()

    def velocity(self, time: float, state: np.ndarray) -> np.ndarray:
        return self.fluxes(time, state) @ self.moves

    @np.errstate(all="ignore")
    def at_rest(self, time: float, state: np.ndarray) -> bool:
        fluxes = self.fluxes(time, state)
        net, gross = fluxes @ self.moves, abs(fluxes) @ abs(self.moves)
        dying = (state < 1e-8) & (net < 0)
        return not self.process.time_dependent and bool(
            ((abs(net) <= ROUNDING * gross) | dying).all()
        )


def follow(
    process: Process,
    stoichiometry: np.ndarray,
    counts: np.ndarray,
    environment: int,
    duration: float = FOREVER,
    *,
    ceiling: np.ndarray | float = MAX_COUNT,
    large: bool = False,
) -> RoughRun:
    """Follow the rate equations from `counts`, stopping early at `ceiling`.

    `large` takes the rates' limit of large Ω. In a run that lasts `FOREVER`, a count that grows
    without bound ends as infinity.
    """
    equations = _RateEquations(process, stoichiometry, large)
    size, unit = equations.size, process.omega if large else 1.0
    state = np.append(counts / unit, np.eye(process.environment_count)[environment])
    least = greatest = state[:size]
    steps = lsoda_steps(state, duration, fun=equations.velocity, rtol=1e-4, atol=1e-9)
    at_rest = False
    for step, (time, reached) in enumerate(islice(steps, _MAX_ROUGH_STEPS)):
        if np.isfinite(reached).all():
            state = reached
            least, greatest = np.fmin(least, state[:size]), np.fmax(greatest, state[:size])
        at_rest = step % 4 == 0 and equations.at_rest(time, state)  # as costly as a step
        if at_rest or (greatest * unit > ceiling).any():
            break
    final = np.maximum(state[:size], 0) * unit
    if duration == FOREVER and not at_rest:
        runaway = final > RUNAWAY_FACTOR * (counts + max(process.omega, 1))
        final[runaway & (ceiling == MAX_COUNT)] = np.inf
    return RoughRun(final, np.maximum(least, 0) * unit, greatest * unit)


def attractors(
    process: Process,
    origin: np.ndarray,
    allowed: np.ndarray,
    *,
    spread: bool,
    large: bool = False,
) -> list[np.ndarray]:
    """Where the averaged flow settles from `origin`, and if `spread` from far along each axis.

    Raises `UnboundedError` if it runs away from `origin`.
    """
    ceiling = np.minimum(allowed[1], MAX_COUNT)

    def end_of(start: np.ndarray) -> np.ndarray:
        start = np.minimum(start, np.maximum(0.999 * ceiling, origin))
        return follow(process, process.stoichiometry, start, 0, ceiling=ceiling, large=large).final

    ends = [end_of(origin)]
    if (ends[0] > MAX_COUNT).any():
        raise unbounded(process.species[int(np.argmax(ends[0]))])
    laws = conservation.basis(process.stoichiometry).laws
    free = np.count_nonzero(laws, axis=0) == 0
    if spread and free.any():
        far = _FAR_START * (ends[0].max() + max(process.omega, 1))
        for step in far * np.array([*np.diag(free)[free], free * np.linspace(1, 2, len(free))]):
            end = end_of(origin + step)
            near = _DRAWN_IN * far
            if end.max() < near or np.allclose(end, end_of(origin + 2 * step), 0, near):
                ends.append(end)
    inside = [end for end in ends if (end == np.clip(end, *allowed)).all()]
    return inside or [np.clip(ends[0], *allowed)]
