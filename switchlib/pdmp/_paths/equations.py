"""The equations that a path follows, and their compiled form.

A theory gives `Equations` for a state whose first coordinates are the concentrations. The plain
PDMP is `flow_equations`; `switchlib.lna` adds a covariance. `compile_field` joins them with what
the integrator must watch, into one function that is compiled once for all parameter values.

An integrator sees a rate only where it samples it, so it could step over a pulse. Pulses in time
alone are found beforehand, by `time_slices`. Where a rate mixes the time with a species, as
``exp(-(t - A)^2)`` does, the pulse comes at a time that depends on the path. A pulse needs some
function's argument to pass through zero or to turn round. So these arguments become *event
functions*, as in SciPy's `solve_ivp`, and the integrator may step across neither event. The
argument of a step function of a species is one too, since the path may slide along its zero.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._numerics.constants import ALMOST_ZERO, CACHED_MODELS
from switchlib.model import _functions
from switchlib.model._channel import Channel
from switchlib.model._formulas import Formulas
from switchlib.model._functions import IfPositive
from switchlib.model._intervals import rate_bounds
from switchlib.model._network import TIME, Network
from switchlib.model._parsing import symbol, tidied
from switchlib.model._process import Process
from switchlib.pdmp._paths.state import Layout

#: A rate is tested for its sign at all concentrations up to this one.
_ANY_AMOUNT = 1e30


class Switch(NamedTuple):
    """A switch of the environment, and the state just after it if the state jumps."""

    rate: sympy.Expr
    target: int
    after: list[sympy.Expr] | None = None


class Equations(NamedTuple):
    """The symbols of a state; and for each environment, its velocity and the switches out of it."""

    state: list[sympy.Symbol]
    velocities: list[list[sympy.Expr]]
    switches: list[list[Switch]]


Theory = Callable[[Network], Equations]


class VectorField(NamedTuple):
    """Compiled equations.

    Attributes
    ----------
    formulas
        One row for each environment, with the parts of a `Layout`. Each further row is the state
        after a switch that makes it jump. The step functions come after the parameters, so that
        they can be given a value while the path slides along them.
    layout
        The index at which each part begins in the row of an environment.
    size, event_functions
        How many coordinates the state has, and how many event functions there are.
    sides
        For each pair of step functions: 1 if they have one argument, -1 if opposite ones, else 0.
    targets
        The environment that a switch enters, by (environment, switch) and padded with -1.
    jump_rows
        In the same shape, the row of `formulas` for the state after the switch, or -1 for no jump.
    """

    formulas: Formulas
    layout: Layout[int]
    size: int
    event_functions: int
    sides: np.ndarray
    targets: np.ndarray
    jump_rows: np.ndarray


def flow_equations(network: Network) -> Equations:
    """The PDMP: dφ/dt = v_σ(φ), with switches at the rates λ(φ)."""
    velocities = []
    switches = []
    for environment, channels in enumerate(network.whole_channels):
        drift = network.jump_moments(environment, 1)
        velocities.append([drift[i,] for i in range(len(network.species))])
        switches.append([Switch(c.rate, c.target) for c in channels if c.switches])
    return Equations(list(network.variables), velocities, switches)


def event_functions_of(process: Process, end: float) -> tuple[sympy.Expr, ...]:
    """The event functions for a path that lasts until `end`, besides those of step functions.

    A rate in time that may turn negative is one too, so that the error can say when it does.
    """
    if not process.time_dependent:
        return ()
    network = process.network
    time = symbol(TIME)
    laws = list(dict.fromkeys(c.law for c in chain.from_iterable(network.whole_channels)))
    event_functions = set()
    for node in set().union(*map(_functions.nonlinear_parts, laws)):
        mixes_time_and_species = node.has(time) and node.has(*network.variables)
        if mixes_time_and_species and type(node) is not _functions.step:
            event_functions.update(_event_functions_for(node))

    timed = [law for law in laws if law.has(time)]
    anywhere = np.zeros((2, len(process.species), 1))  # one box, by its lower and upper corner
    anywhere[1] = _ANY_AMOUNT
    lowest, _ = rate_bounds(process, timed, [[0.0], [end]], anywhere)
    for law, low in zip(timed, lowest.ravel(), strict=True):
        if not low >= 0:
            event_functions.add(law)
    return tuple(sorted(event_functions, key=str))


def _event_functions_for(node: sympy.Expr) -> list[sympy.Expr]:
    """The expressions whose zeros and turns mark any pulse that this call of a function makes."""
    if (test := _functions.breakpoint_test(node)) is not None:
        return [test]
    if type(node) in (_functions.sin, _functions.cos):
        return [node, node.args[0]]
    return [argument for argument in node.args if argument.has(symbol(TIME))] or [node.args[0]]


@lru_cache(maxsize=CACHED_MODELS)
def compile_field(
    network: Network, theory: Theory, event_functions: tuple[sympy.Expr, ...], time_dependent: bool
) -> VectorField:
    """Join a theory's equations with what the integrator must watch."""
    equations = theory(network)
    step_arguments = [step.args[0] for step in network.steps]
    events = [*step_arguments, *event_functions]
    environments = len(network.channels)
    most_switches = max(1, *map(len, equations.switches))
    targets = np.full((environments, most_switches), -1)
    jump_rows = np.full_like(targets, -1)
    rows = []
    jumps: list[list[sympy.Expr]] = []
    for environment, velocity in enumerate(equations.velocities):
        switches = sorted(equations.switches[environment], key=lambda switch: switch.target)
        for index, switch in enumerate(switches):
            targets[environment, index] = switch.target
            if switch.after is not None:
                jump_rows[environment, index] = environments + len(jumps)
                jumps.append(switch.after)
        rates = [switch.rate for switch in switches]
        speeds = dict(zip(network.variables, velocity, strict=False))  # the species come first
        if time_dependent:
            speeds[symbol(TIME)] = sympy.S.One
        parts = Layout(
            velocity=velocity,
            total_rate=[sympy.Add(*rates)],
            impossible=[_impossible_rates(network.whole_channels[environment])],
            events=events,
            trends=[_rate_of_change(event, speeds) for event in events],
            rates=rates,
        )
        rows.append(list(chain.from_iterable(parts)))

    # Only the last part differs in length between environments, so one layout serves them all.
    starts = accumulate(map(len, parts[:-1]), initial=0)
    return VectorField(
        formulas=Formulas(rows + jumps, equations.state, network.slots + network.steps),
        layout=Layout(*starts),
        size=len(equations.state),
        event_functions=len(events),
        sides=_sides(step_arguments),
        targets=targets,
        jump_rows=jump_rows,
    )


def _sides(step_arguments: list[sympy.Expr]) -> np.ndarray:
    """Which step functions share a threshold; see `VectorField`."""
    arguments = [tidied(argument, thresholds_too=True) for argument in step_arguments]
    same = [[other == own for other in arguments] for own in arguments]
    opposite = [[other == -own for other in arguments] for own in arguments]
    return np.subtract(same, opposite, dtype=float)


def _impossible_rates(channels: list[Channel]) -> sympy.Expr:
    """Below zero where a rate is negative, or goes on though a reactant has run out."""
    doubtful = {channel.law for channel in channels if not channel.law.is_Atom}
    terms = [_functions.minimum(0, law) for law in doubtful]
    for channel in channels:
        terms += [-IfPositive(ALMOST_ZERO - x, channel.law) for x in channel.unguarded]
    return sympy.Add(*terms)


def _rate_of_change(event: sympy.Expr, speeds: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """The derivative along the flow, by the chain rule. `speeds` holds that of each symbol."""
    moving = event.free_symbols & set(speeds)
    return sympy.Add(*(event.diff(name) * speeds[name] for name in moving))
