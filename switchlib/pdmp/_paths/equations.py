"""The equations that a path follows, and their compiled form.

A theory gives `Equations` for a state whose first coordinates are the concentrations. The plain
PDMP is `flow_equations`; `switchlib.lna` adds a covariance. `compile_field` joins them with what
the integrator must watch, into one function that is compiled once for all parameter values.

An integrator sees a rate only where it samples it, so it could step over a pulse. Pulses in time
alone are found beforehand, by `time_slices`. Where a rate mixes the time with a species, as
``exp(-(t - A)^2)`` does, the pulse comes at a time that depends on the path. A pulse needs some
function's argument to pass through zero or to turn round. So these arguments become *event
functions*, as in SciPy's `solve_ivp`, and the integrator may step across neither event. The
argument of a step in a species is one too, since the flow may have to slide along its zero.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._numerics.constants import CACHED_MODELS
from switchlib.model import _functions
from switchlib.model._formulas import Formulas
from switchlib.model._functions import IfPositive
from switchlib.model._intervals import rate_bounds
from switchlib.model._network import ALMOST_ZERO, TIME, Channel, Network
from switchlib.model._parsing import symbol, tidied
from switchlib.model._process import Process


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

    In an environment, `formulas` gives the velocity, the total rate of switching, the sum of any
    impossible rates, each event function, their rates of change, and the rate of each switch.
    Further rows, beyond those of the environments, give the state after each switch that makes it
    jump.

    The first event functions are the arguments of steps. Each of those steps has an entry after
    the parameters, for its value while the flow slides along it.
    """

    formulas: Formulas
    size: int  # of the state
    event_functions: int
    sides: np.ndarray  # by (step, step): 1 if they have one argument, -1 if opposite ones, else 0
    targets: np.ndarray  # by (environment, switch), padded with -1
    jump_rows: np.ndarray  # the same shape: the row of `formulas` for the jump, or -1


def flow_equations(network: Network) -> Equations:
    """The PDMP: φ′ = v_σ(φ), with switches at the rates λ(φ)."""
    drifts = (network.jump_moments(environment, 1) for environment in range(len(network.channels)))
    return Equations(
        list(network.variables),
        [[drift[i,] for i in range(len(network.species))] for drift in drifts],
        [[Switch(c.rate, c.target) for c in row if c.switches] for row in network.channels],
    )


def event_functions_of(process: Process, end: float) -> tuple[sympy.Expr, ...]:
    """The event functions for a path that lasts until `end`, besides those of steps.

    A rate in time that may turn negative is one too, so that the error can say when it does.
    """
    network, time = process.network, symbol(TIME)
    laws = list(dict.fromkeys(channel.law for channel in network.all_channels))
    event_functions = set()
    if process.time_dependent:
        for node in set().union(*map(_functions.nonlinear_parts, laws)):
            if (
                node.has(time)
                and node.has(*network.variables)
                and type(node) is not _functions.step
            ):
                event_functions.update(_event_functions_for(node))
        timed = [law for law in laws if law.has(time)]
        anywhere = np.tile([[[0.0]], [[1e30]]], (len(process.species), 1))
        lowest = rate_bounds(process, timed, [[0.0], [end]], anywhere)[0].ravel()
        event_functions.update(law for law, low in zip(timed, lowest, strict=True) if not low >= 0)
    return tuple(sorted(event_functions, key=str))


def _event_functions_for(node: sympy.Expr) -> list[sympy.Expr]:
    if (test := _functions.breakpoint_test(node)) is not None:
        return [test]
    if type(node) in (_functions.sin, _functions.cos):
        return [node, node.args[0]]
    return [argument for argument in node.args if argument.has(symbol(TIME))] or [node.args[0]]


@lru_cache(maxsize=CACHED_MODELS)
def compile_field(
    network: Network, theory: Theory, event_functions: tuple[sympy.Expr, ...], time_dependent: bool
) -> VectorField:
    """Lay out a theory's equations as `VectorField` describes."""
    equations = theory(network)
    steps = network.steps
    event_functions = (*(step.args[0] for step in steps), *event_functions)
    shape = (len(network.channels), max(1, *map(len, equations.switches)))
    targets, jump_rows = np.full(shape, -1), np.full(shape, -1)
    rows = []
    jumps: list[list[sympy.Expr]] = []
    for environment, velocity in enumerate(equations.velocities):
        switches = sorted(equations.switches[environment], key=lambda switch: switch.target)
        for index, switch in enumerate(switches):
            targets[environment, index] = switch.target
            if switch.after is not None:
                jump_rows[environment, index] = len(network.channels) + len(jumps)
                jumps.append(switch.after)
        rates = [switch.rate for switch in switches]
        negative = _impossible_rates(network.channels[environment])
        moving = dict(zip(network.variables, velocity, strict=False))
        moving |= {symbol(TIME): sympy.S.One} if time_dependent else {}
        trends = [_rate_of_change(event_function, moving) for event_function in event_functions]
        rows.append([*velocity, sympy.Add(*rates), negative, *event_functions, *trends, *rates])
    formulas = Formulas(rows + jumps, equations.state, network.slots + steps)
    tests = [tidied(step.args[0], thresholds_too=True) for step in steps]
    sides = np.array([[(u == v) - (u == -v) for u in tests] for v in tests], float)
    sides = sides.reshape(len(steps), len(steps))
    size = len(equations.state)
    return VectorField(formulas, size, len(event_functions), sides, targets, jump_rows)


def _impossible_rates(channels: list[Channel]) -> sympy.Expr:
    """Below zero where a rate is negative, or goes on though a reactant has run out."""
    doubtful = {channel.law for channel in channels if not channel.law.is_Atom}
    terms = [_functions.minimum(0, law) for law in doubtful]
    for channel in channels:
        terms += [-IfPositive(ALMOST_ZERO - x, channel.law) for x in channel.unguarded]
    return sympy.Add(*terms)


def _rate_of_change(
    event_function: sympy.Expr, moving: dict[sympy.Symbol, sympy.Expr]
) -> sympy.Expr:
    names = event_function.free_symbols & set(moving)
    return sympy.Add(*(event_function.diff(name) * moving[name] for name in names))
