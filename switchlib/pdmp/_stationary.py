"""The stationary law of the PDMP, and its probability currents."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import Seed
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud, joined
from switchlib.distribution._marginals import Points
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, Within, read_request, require_method
from switchlib.model._process import Process
from switchlib.pdmp._average.time_average import confine, require_stable, sample_paths
from switchlib.pdmp._density import Axis, Density
from switchlib.pdmp._modes import closed_form_mode, mode_for, occupancy_at_point
from switchlib.pdmp._paths.ensemble import Effort, Samples, starts_for
from switchlib.pdmp._paths.equations import flow_equations
from switchlib.pdmp._steady.steady_state import find_steady_state


class Currents(NamedTuple):
    """The two terms of J_σ = flow − switching, each with a row for each environment."""

    flow: np.ndarray
    switching: np.ndarray


def stationary(
    model: Model,
    *,
    within: Within | None = None,
    rng: Seed = None,
    x0: Start | None = None,
    environment0: Environment0 = None,
    method: Literal["auto", "paths"] = "auto",
    duration: float | None = None,
    period: float | None = None,
) -> Distribution:
    """The stationary law of the infinite population, in which only the switching is random.

    One species in two environments has the closed form ``Π*(φ, σ) ∝ h(φ)/|v_σ(φ)|``, from the
    chapter "The stationary PDMP". A flow that settles on one point is solved for that point. Any
    other model is averaged along simulated paths, and the result carries a
    `Distribution.sampling_error`.

    Parameters
    ----------
    model
        The `Model` to solve.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several. With several species, a mapping of such
        ranges.
    rng
        A seed, or a NumPy Generator, for the random numbers.
    x0
        The concentrations to start from. They are needed only if the long-run law depends on the
        start, as it does when a total is conserved.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others.
    method
        How to find the law. ``"auto"`` uses the closed form if there is one, and ``"paths"``
        averages along paths even then.
    duration
        The total time to simulate along paths. The default is about 100,000 times as long as a path
        takes to forget its state, or a few seconds' work if that is less.
    period
        The time after which rates that use ``t`` repeat. The result is then the long-run law
        averaged over one period.

    Returns
    -------
    Distribution
        The law of φ together with the environment.

    Raises
    ------
    ValueError
        If the law depends on a start or a mode that is not given; if the flow grows without bound,
        or rests on an unstable point; if paths would need too long to mix; or if the rates depend
        on the time and do not repeat with `period`.

    Examples
    --------
    >>> import switchlib as sw
    >>> round(sw.pdmp.stationary(sw.paper.linear()).var(), 6)
    0.148148
    >>> epidemic = sw.Model(["S + I -> 2 I; 2", "I -> R; 1"])
    >>> round(sw.pdmp.stationary(epidemic, x0={"S": 0.99, "I": 0.01}).mean("R"), 4)
    0.8002
    """
    require_method(method, ("auto", "paths"))
    request = read_request(model, within, rng, x0, environment0, duration, period)
    mode = mode_for(request, bounded=method == "auto")
    if method == "auto" and mode is not None and mode.has_closed_form:
        if mode.is_point:
            return _point_mass(model, [mode.low], occupancy_at_point(request.process, mode))
        return Density(Axis(model, mode))
    starts = starts_for(request, mode)
    steady = find_steady_state(request, starts)
    if steady is not None:
        return _point_mass(model, steady.x, steady.occupancy)
    samples = sample_paths(request, starts, flow_equations, Effort(), check=require_stable)
    confine(request, mode, samples)
    return _law_of(model, samples.cloud(len(model.species)), samples)


def _point_mass(model: Model, x: ArrayLike, occupancy: np.ndarray) -> Distribution:
    """The law that is at `x` in every environment."""
    environments = np.arange(len(occupancy))
    points = np.tile(x, (len(occupancy), 1))
    return _law_of(model, Cloud(points, environments, occupancy))


def _law_of(model: Model, cloud: Cloud, samples: Samples | None = None) -> Distribution:
    """The law of a cloud's points, with the errors of its `samples` if it has any."""
    marginals: list[Distribution] = []
    for index, name in enumerate(model.species):
        marginal = Points(model, cloud.points[:, index], cloud.weights_by_environment(model), name)
        if samples is not None:
            samples.record_error(marginal, index, blur=1 / model.omega)  # one molecule
        marginals.append(marginal)
    return joined(marginals, cloud)


def currents(model: Model, phi: ArrayLike, *, within: Within | None = None) -> Currents:
    """The stationary probability currents at `phi`, for one species in two environments.

    See the chapter "The stationary PDMP".

    Parameters
    ----------
    model
        A `Model` of one species in two environments, with constant rates.
    phi
        The concentration φ, or an array of them.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several.

    Returns
    -------
    Currents
        ``flow[σ]`` is v_σ Π*(φ, σ). ``switching[σ]`` is the net rate at which switches feed σ
        between the lower end of the mode and φ, found by a separate quadrature. In a stationary
        state the two are equal.

    Raises
    ------
    ValueError
        For any other model, for rates that depend on the time, or if `within` does not leave
        exactly one mode.

    Examples
    --------
    >>> import switchlib as sw
    >>> flow, switching = sw.pdmp.currents(sw.paper.linear(), 1.0)
    >>> flow.ravel().round(6).tolist(), switching.ravel().round(6).tolist()
    ([-0.25, 0.25], [-0.25, 0.25])
    """
    mode = closed_form_mode(model, within, "currents")
    x = np.array(phi, float, ndmin=1)
    flow = np.zeros((Process(model).environment_count, *x.shape))
    switching = np.zeros_like(flow)
    if mode.is_point:
        return Currents(flow, switching)
    density = Density(Axis(model, mode))
    inside = (mode.low < x) & (x < mode.high)
    first, second = mode.environments
    gain = density.switching_gain(x[inside])
    switching[first, inside] = gain
    switching[second, inside] = -gain
    for environment in mode.environments:
        drift = model.drift(x[inside], environment)
        flow[environment, inside] = drift * density.pdf(x[inside], environment)
    return Currents(flow, switching)
