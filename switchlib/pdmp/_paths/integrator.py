"""Running the kernel along one path.

The kernel returns to a `PathIntegrator` several times a second, so that errors can be worded and
progress shown.
"""

import threading
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from switchlib._limits import require
from switchlib._numerics.constants import ALMOST_ZERO, HUGE, MAX_SAFE
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._process import Process
from switchlib.model._time import inside, time_slices
from switchlib.pdmp._modes import WHAT_WORKS
from switchlib.pdmp._paths.equations import Theory, compile_field, event_functions_of
from switchlib.pdmp._paths.kernel import DOUBTFUL_RATE, FINISHED, STUCK, advance
from switchlib.pdmp._paths.runge_kutta import tableau_of
from switchlib.pdmp._paths.state import CURSOR, Outputs, PathState, Setup

#: Steps times coordinates in one call of the kernel: some tens of milliseconds.
_WORK_PER_CALL = 200_000
#: After this many calls, the pace so far is a fair guide to the whole cost.
_CALLS_TO_JUDGE = 20
#: A path keeps its switches, for `ssa.simulate(along=...)`, up to this many (160 MB).
MAX_SWITCHES = 10_000_000
#: The first step is only a guess, which the control of the error soon corrects.
_FIRST_STEP = 1e-4
#: The error of a concentration is relative, down to this fraction of its peak.
_SPECIES_SLACK = 1e-4
#: The same for a coordinate that a theory adds, such as a covariance.
_COVARIANCE_SLACK = 1e-2
#: A coordinate that starts at zero counts as having had a peak of up to this size.
_MIN_PEAK = 1e-6
#: A path that sticks below this concentration has met a bad rate, rather than exploded.
_MODERATE = 1e6
#: Such a rate is sought at the last state, scaled by each of these.
_AROUND = (1, 1 - 1e-4, 1 + 1e-4)
#: A message lists at most this many points.
_MAX_LISTED = 4


class PathIntegrator:
    """Runs the kernel for one theory of one process, and counts the `steps` and `switches`.

    Rates that depend on the time are followed until `span`, and then repeat. `order` is 5 for the
    pair of Dormand and Prince, or 3 for that of Bogacki and Shampine, whose steps cost half as
    much.
    """

    def __init__(self, process: Process, theory: Theory, span: float, order: int = 5) -> None:
        event_functions = event_functions_of(process, span)
        field = compile_field(process.network, theory, event_functions, process.time_dependent)
        self.process = process
        self.species = len(process.species)
        self.size = field.size
        self.steps = 0
        self.switches = 0
        self._lock = threading.Lock()  # for those two counts, which several paths add to
        self._field = field
        self._pointer = field.formulas.pointer

        edges = np.array([0, np.inf])
        if process.time_dependent and span:
            edges = time_slices(process, span).edges
        # An edge is known only to within rounding, so rates are evaluated a little inside it.
        starts = edges[:-1]
        stops = np.minimum(edges[1:], MAX_SAFE)
        earliest = inside(starts, starts, stops)
        earliest[0] = ALMOST_ZERO

        slack = np.full(self.size, _COVARIANCE_SLACK)
        # A species that only it can make may regrow from next to nothing: allow it no slack.
        slack[: self.species] = np.where(_has_source(process), _SPECIES_SLACK, 0)
        self._tableau = tableau_of(order)
        self._setup = Setup(
            layout=field.layout,
            event_functions=field.event_functions,
            sides=field.sides if len(field.sides) else None,
            targets=field.targets,
            jump_rows=field.jump_rows,
            species=self.species,
            slack=np.append(slack, 1.0),  # the last is that of H
            time_slot=process.time_slot,
            edges=edges,
            earliest=earliest,
            latest=inside(stops, starts, stops),
        )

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
        cursor = path.cursor[0]
        duration = outputs.times[-1] or 1
        covered = 0.0
        steps = 0
        while True:
            status = advance(
                self._pointer, self._tableau, self._setup, path, outputs, tolerance, rng
            )
            steps += int(cursor["steps"])
            with self._lock:
                self.steps += int(cursor["steps"])
                self.switches += int(cursor["switches"])
            if log is not None and self.switches <= MAX_SWITCHES:
                log.append(path.switch_log[: cursor["switches"]].copy())
            if status == FINISHED:
                yield 1 - covered
                return

            x = path.y[: self.species]
            environment = int(cursor["environment"])
            if status == DOUBTFUL_RATE:
                self.process.require_valid_rates(x[:, None], environment, cursor["time"])
            if status == STUCK:
                raise self._why_stuck(x, environment, cursor["time"])
            before = covered
            covered = (cursor["origin"] + cursor["time"]) / duration
            if steps > _CALLS_TO_JUDGE * len(path.switch_log):
                advice = "Its fastest rate sets their length. Stop earlier."
                require("events", steps / covered, "The path needs too many steps", advice)
            yield covered - before

    def _begin(self, state: np.ndarray, environment: int, rng: np.random.Generator) -> PathState:
        y = np.empty(self.size + 1)
        y[:-1] = state
        y[-1] = -rng.standard_exponential()  # H = −E; see `switches`
        # In moles for each litre, all the concentrations may be far below `_MIN_PEAK`.
        least_peak = min(_MIN_PEAK, _SPECIES_SLACK * (abs(state).max() or 1))
        peak = np.ones(len(y))
        peak[:-1] = abs(state) + least_peak

        cursor = np.zeros(1, CURSOR)
        cursor["step"] = _FIRST_STEP
        cursor["environment"] = environment
        step_functions = len(self._field.sides)
        values = np.append(self.process.values, np.full(step_functions, np.nan))
        steps_per_call = _WORK_PER_CALL // len(y) + 1
        stages, powers = self._tableau.dense.shape
        return PathState(
            y=y,
            peak=peak,
            values=values,
            sliding=values[len(self.process.values) :],
            cursor=cursor,
            switch_log=np.empty((steps_per_call, 2)),
            new=np.empty(len(y)),
            here=np.empty(self._field.formulas.width),
            there=np.empty(self._field.formulas.width),
            slopes=np.empty((stages, len(y))),
            crossed=np.empty(step_functions, bool),
            terms=np.empty((powers, len(y))),
        )

    def _why_stuck(self, x: np.ndarray, environment: int, time: float) -> ValueError:
        if x.max() < _MODERATE:
            for scale in _AROUND:
                self.process.require_valid_rates(scale * x[:, None], environment, time * scale)
            if self.size > self.species:  # so it is the added coordinates that have grown
                return ValueError(
                    "The linear noise grows without bound: the path rests on an unstable point, "
                    f"or is chaotic. Try another x0. {WHAT_WORKS}"
                )
        return ValueError(
            f"The flow explodes or grows without bound at t = {time:.6g}, near "
            f"{describe_points(self.process, x)}. Add a reaction that limits it, bound any rate "
            "that is infinite there, or stop earlier."
        )


def describe_points(process: Process, points: ArrayLike) -> str:
    """Some points as a message gives them: ``(A = 1, B = 0.25), (A = 2, B = 0)``."""
    places = []
    for point in np.atleast_2d(points):
        amounts = map("{} = {:.3g}".format, process.species, point)
        places.append(f"({', '.join(amounts)})")
    distinct = list(dict.fromkeys(places))
    listed = ", ".join(distinct[:_MAX_LISTED])
    if len(distinct) > _MAX_LISTED:
        return f"{listed} and more"
    return listed


def _has_source(process: Process) -> np.ndarray:
    """Whether each species can be made while there is none of it."""
    # Box i holds none of species i, and any amount of the others.
    high = HUGE * (1 - np.eye(len(process.species)))
    closed = find_closed_sets(process, np.zeros_like(high), high, environments=True)
    return closed.high.diagonal() > 0
