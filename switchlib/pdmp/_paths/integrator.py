"""Paths of the PDMP, or of any theory that adds coordinates to it.

`equations` writes the flow down, `runge_kutta` takes the steps, and `ensemble` holds the
paths of a stationary solver. The kernel returns to a `PathIntegrator` several times a second, so
that errors can be worded and progress shown. The method is explicit: its cost grows with the
fastest rate in the model.
"""

import threading
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from switchlib._limits import require
from switchlib._numerics.constants import HUGE, RESOLUTION
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._network import ALMOST_ZERO
from switchlib.model._process import Process
from switchlib.model._time import time_slices
from switchlib.pdmp._modes import WHAT_WORKS
from switchlib.pdmp._paths.equations import (
    Theory,
    compile_field,
    event_functions_of,
)
from switchlib.pdmp._paths.runge_kutta import (
    FINISHED,
    NEGATIVE,
    PATH_CURSOR,
    STUCK,
    Outputs,
    PathState,
    Setup,
    Tableau,
    advance,
)

#: Steps times coordinates in one call of the kernel: some tens of milliseconds.
_WORK_PER_CALL = 200_000
#: After this many calls, the pace so far is a fair guide to the whole cost.
_CALLS_TO_JUDGE = 20
#: A path keeps its switches, for `ssa.simulate(along=...)`, up to this many (160 MB).
MAX_SWITCHES = 10_000_000
#: The first step is only a guess, which the control of the error soon corrects.
_FIRST_STEP = 1e-4
#: Errors are relative, down to these fractions of a coordinate's peak or of `_MIN_PEAK`.
_SPECIES_SLACK, _COVARIANCE_SLACK, _MIN_PEAK = 1e-4, 1e-2, 1e-6
#: A path that sticks below this concentration has met a bad rate, rather than exploded.
_MODERATE = 1e6
#: Such a rate is sought at the last state, scaled by each of these.
_AROUND = (1, 1 - 1e-4, 1 + 1e-4)


class PathIntegrator:
    """Runs the kernel for one theory of one process, and counts the `steps` and `switches`.

    Rates that depend on the time are followed until `span`, and then repeat. `order` is 5 for the
    pair of Dormand and Prince, or 3 for that of Bogacki and Shampine, whose steps cost half as
    much.
    """

    def __init__(self, process: Process, theory: Theory, span: float, order: int = 5) -> None:
        self.process, self.species = process, len(process.species)
        field = compile_field(
            process.network, theory, event_functions_of(process, span), process.time_dependent
        )
        self.size, self._pointer = field.size, field.formulas.pointer
        self._width, self._steps_in_rates = field.formulas.width, len(field.sides)
        is_cut = process.time_dependent and span
        edges = time_slices(process, span).edges if is_cut else np.array([0, np.inf])
        margins = np.minimum(4 * RESOLUTION * np.minimum(edges[1:], span), np.diff(edges) / 2)
        earliest = edges[:-1] + margins
        earliest[0] = ALMOST_ZERO
        slack = np.append(np.full(self.size, _COVARIANCE_SLACK), 1.0)  # the last is the hazard's
        # A species that only it can make may regrow from next to nothing: allow it no slack.
        slack[: self.species] = _SPECIES_SLACK * _has_source(process)
        self._tableau = _tableau(order)
        self._setup = Setup(
            species=self.species,
            event_functions=field.event_functions,
            sides=field.sides if len(field.sides) else None,
            targets=field.targets,
            jump_rows=field.jump_rows,
            slack=slack,
            time_slot=process.time_slot,
            edges=edges,
            earliest=earliest,
            latest=edges[1:] - margins,
        )
        self.steps = self.switches = 0
        self._lock = threading.Lock()

    def run(
        self,
        state: np.ndarray,
        environment: int,
        outputs: Outputs,
        rng: np.random.Generator,
        tolerance: float,
        log: list[np.ndarray] | None = None,
    ) -> Iterator[float]:
        """Fill `outputs`, yielding each share of the time covered. `log` gathers the switches."""
        path = self._begin(state, environment, rng)
        at, end = path.cursor[0], outputs.times[-1]
        covered, steps = 0.0, 0
        while True:
            status = advance(
                self._pointer, self._tableau, self._setup, path, outputs, tolerance, rng
            )
            steps += int(at["steps"])
            with self._lock:
                self.steps += int(at["steps"])
                self.switches += int(at["switches"])
            if log is not None and self.switches <= MAX_SWITCHES:
                log.append(path.switches[: at["switches"]].copy())
            if status == FINISHED:
                yield 1 - covered
                return
            x = path.y[: self.species]
            if status == NEGATIVE:
                self.process.require_valid_rates(x[:, None], int(at["environment"]), at["time"])
            if status == STUCK:
                raise self._stuck(x, int(at["environment"]), at["time"])
            before, covered = covered, (at["origin"] + at["time"]) / (end or 1)
            if steps > _CALLS_TO_JUDGE * len(path.switches):
                advice = "Its fastest rate sets their length. Stop earlier."
                require("events", steps / covered, "The path needs too many steps", advice)
            yield covered - before

    def _begin(self, state: np.ndarray, environment: int, rng: np.random.Generator) -> PathState:
        size = self.size + 1  # with the hazard
        path = PathState(
            y=np.empty(size),
            peak=np.ones(size),
            values=np.append(self.process.values, np.full(self._steps_in_rates, np.nan)),
            cursor=np.zeros(1, PATH_CURSOR),
            switches=np.empty((_WORK_PER_CALL // size + 1, 2)),
            new=np.empty(size),
            here=np.empty(self._width),
            there=np.empty(self._width),
            slopes=np.empty((len(self._tableau.error), size)),
            crossed=np.empty(self._steps_in_rates, bool),
            terms=np.empty((self._tableau.dense.shape[1], size)),
        )
        path.y[:-1], path.y[-1] = state, -rng.standard_exponential()
        # In moles for each litre, all the concentrations may be far below `_MIN_PEAK`.
        path.peak[:-1] = abs(state) + min(_MIN_PEAK, _SPECIES_SLACK * (abs(state).max() or 1))
        path.cursor["step"], path.cursor["environment"] = _FIRST_STEP, environment
        return path

    def _stuck(self, x: np.ndarray, environment: int, time: float) -> ValueError:
        if x.max() < _MODERATE:
            for scale in _AROUND:
                self.process.require_valid_rates(scale * x[:, None], environment, time * scale)
            if self.size > self.species:
                return ValueError(
                    "The linear noise grows without bound: the path rests on an unstable point, "
                    f"or is chaotic. Try another x0. {WHAT_WORKS}"
                )
        return ValueError(
            f"The flow explodes or grows without bound at t = {time:.6g}, near "
            f"{describe_points(self.process, x)}. Add a reaction that limits it, bound any rate "
            "that is infinite there, or stop earlier."
        )


def describe_points(process: Process, points: ArrayLike, most: int = 4) -> str:
    """Some points as a message gives them: ``(A = 1, B = 0.25), (A = 2, B = 0)``."""
    amounts = (map("{} = {:.3g}".format, process.species, x) for x in np.atleast_2d(points))
    places = list(dict.fromkeys(f"({', '.join(point)})" for point in amounts))
    return ", ".join(places[:most]) + (" and more" if len(places) > most else "")


def _has_source(process: Process) -> np.ndarray:
    """Whether each species can be made while there is none of it."""
    others = HUGE * (1 - np.eye(len(process.species)))
    return find_closed_sets(process, 0 * others, others, True).high.diagonal() > 0


@cache
def _tableau(order: int) -> Tableau:
    from scipy.integrate import RK23, RK45

    pair = {3: RK23, 5: RK45}[order]
    stages = len(pair.E)
    weights, dense = np.zeros((stages, stages)), np.zeros((stages, 4))
    weights[:-1, : pair.A.shape[1]], weights[-1, :-1] = pair.A, pair.B
    dense[:, : pair.P.shape[1]] = pair.P
    return Tableau(weights, np.append(pair.C, 1.0), pair.E, dense, -0.5 / order)
