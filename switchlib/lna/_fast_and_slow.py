"""The older approximations, which need switching far faster or far slower than the population.

Each is one or a few Gaussians, found from the roots of a drift. See the chapter "Fast and slow
switching" for the derivations.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from switchlib._analysis.drift import (
    averaged_coefficients,
    between_environments,
    coefficients_in,
    roots,
    switching_generator,
    switching_rates,
    switching_rates_at,
)
from switchlib._numerics.markov import class_occupancies, class_occupancy, closed_classes
from switchlib.distribution import Distribution
from switchlib.distribution._marginals import Mixture
from switchlib.lna._accuracy.validity import checked
from switchlib.lna._closed_form import closed_form, variances_at_point
from switchlib.model import Model
from switchlib.model._arguments import END_SLACK, Request, Within, read_request
from switchlib.model._network import DRIFT
from switchlib.model._process import Process
from switchlib.pdmp._modes import (
    FixedPoint,
    Mode,
    choose_mode,
    fixed_points,
    occupancy_at_point,
    scalar_process,
)

_INSTEAD = "Use sw.lna.stationary or sw.master.stationary."
#: Where to look for roots, as shares of a mode: evenly, and crowding towards its lower end.
_SHARES = np.unique(np.append(np.geomspace(1e-24, 1, 100), np.linspace(0, 1, 100)))
#: The width that stands for that of an unbounded mode, in the search for roots.
_UNBOUNDED_WIDTH = 1e12
#: The rates are checked up to this multiple of one more than the mode's lower end.
_CHECKED_WIDTH = 1e3
#: The relative step of a central difference, which then has about ten digits.
_CENTRAL_STEP = 1e-5


def fast_switching(model: Model, *, within: Within | None = None) -> Distribution:
    """The fast-switching approximation: one Gaussian, for one species in any environments.

    It is centred on the stable zero of the drift v̄, averaged over the environment at fixed x. Its
    variance is ``(w̄/Ω + 2D) / (2|v̄′|)``, where D is the leading contribution of switching: the
    time integral of the drift's autocovariance. See the chapter "Fast and slow switching".

    Parameters
    ----------
    model
        A `Model` of one species, with constant rates.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several.

    Returns
    -------
    Distribution
        On the only mode, or that inside `within`.

    Raises
    ------
    ValueError
        Unless the averaged flow has exactly one stable point there, and the rates are constant.

    Warns
    -----
    AccuracyWarning
        As `stationary` does, for example where the switching is far from this limit.

    Examples
    --------
    >>> import switchlib as sw
    >>> law = sw.lna.fast_switching(sw.paper.linear(lambda_plus=100, lambda_minus=100))
    >>> round(law.mean(), 6), round(law.var(), 6)
    (1.0, 0.008889)
    """
    process = scalar_process(model, "fast_switching")
    request = read_request(model, within)
    mode = _checked_mode(request)
    if mode.is_point:
        phi = mode.low
        # In this limit all the environments have the same variance, so the first will do.
        variance = variances_at_point(process, mode, exact=False)[0] / model.omega
        occupancy = occupancy_at_point(process, mode)
    else:
        phi, slope = _averaged_fixed_point(process, mode)
        occupancy = class_occupancy(switching_rates_at(process, phi), mode.environments)
        variance = _averaged_noise(process, mode, phi, occupancy) / (-2 * slope)
    gaussian = np.array([phi]), np.sqrt([variance]), occupancy[None]
    return checked(request, Mixture(model, gaussian), theory="fast")


def _averaged_fixed_point(process: Process, mode: Mode) -> tuple[float, float]:
    """The one stable zero of v̄ in the mode, and the slope of v̄ there."""

    def coefficients(x: ArrayLike) -> np.ndarray:
        switching = switching_rates(process, np.reshape(x, (1, -1)))
        occupancy = class_occupancies(switching, process.targets, mode.environments)
        return averaged_coefficients(process, mode.environments, occupancy, np.ravel(x))

    width = mode.high - mode.low
    if width == math.inf:
        width = _UNBOUNDED_WIDTH
    grid = np.unique(mode.low + _SHARES * width)
    zeros = np.array(roots(coefficients, grid))
    zeros = zeros[zeros > mode.low]

    # The weights of the average may depend on x too, so its slope is not the average slope.
    above = coefficients(zeros * (1 + _CENTRAL_STEP))[DRIFT]
    below = coefficients(zeros * (1 - _CENTRAL_STEP))[DRIFT]
    stable = np.flatnonzero((below > 0) & (above < 0))
    if len(stable) != 1:
        raise ValueError(
            f"The averaged flow has {len(stable)} stable points inside the mode {mode}, and "
            f"one Gaussian needs exactly one. {_INSTEAD}"
        )
    (index,) = stable
    phi = zeros[index]
    slope = (above[index] - below[index]) / (2 * _CENTRAL_STEP * phi)
    return phi, slope


def _averaged_noise(process: Process, mode: Mode, phi: float, occupancy: np.ndarray) -> float:
    """w̄/Ω + 2D at the zero `phi` of v̄: the noise of the reactions, and that of the switching.

    Let P be the occupancy and Q the generator of the switching. The drift that is still to come
    from each environment is g = ∫ exp(Qt) v dt, so

        D = Σ P_σ v_σ g_σ,    where −Q g = v and Σ P_σ g_σ = 0.
    """
    members = list(mode.environments)
    weights = occupancy[members]
    generator = switching_generator(process, phi, members)
    drift, _, noise, _ = coefficients_in(process, members, phi)
    # Q is singular. Adding a multiple of P to each row makes it regular, and gives g the mean 0.
    to_come = np.linalg.solve(generator.max() * weights - generator, drift)
    return weights @ noise / process.omega + 2 * weights @ (drift * to_come)


def slow_switching(model: Model, *, within: Within | None = None) -> Distribution:
    """The slow-switching approximation: a Gaussian for each environment, for one species.

    Each is centred on that environment's stable fixed point, with the variance ``w/(2Ω|v′|)``.
    Their weights are the environment's stationary law when each switching rate is taken at the
    fixed point that it leaves. See the chapter "Fast and slow switching".

    Parameters
    ----------
    model
        A `Model` of one species, with constant rates.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several.

    Returns
    -------
    Distribution
        On the only mode, or that inside `within`.

    Raises
    ------
    ValueError
        Unless each environment has exactly one stable point there, and the rates are constant.

    Warns
    -----
    AccuracyWarning
        As `stationary` does, for example where the switching is far from this limit.

    Examples
    --------
    >>> import switchlib as sw
    >>> law = sw.lna.slow_switching(sw.paper.linear(lambda_plus=1e-3, lambda_minus=1e-3))
    >>> round(law.mean(), 6), round(law.var(), 6)
    (1.0, 0.451111)
    """
    process = scalar_process(model, "slow_switching")
    request = read_request(model, within)
    mode = _checked_mode(request)
    if mode.high == 0:  # extinct in every environment
        return checked(request, closed_form(process, mode), theory="slow")

    size = process.environment_count
    centres = np.zeros(size)
    widths = np.zeros(size)
    points = fixed_points(model)
    for e in mode.environments:
        centres[e], widths[e] = _resting_gaussian(process, mode, e, points[e])
    # Each environment is left at the rates of its own centre.
    at_own_centre = np.einsum("eec->ec", switching_rates(process, centres[None]))
    switching = between_environments(process, at_own_centre)

    classes = [members for members in closed_classes(switching) if members[0] in mode.environments]
    if len(classes) != 1:
        raise ValueError(f"Switching stops at more than one of the fixed points. {_INSTEAD}")
    weights = np.diag(class_occupancy(switching, classes[0]))
    return checked(request, Mixture(model, (centres, widths, weights)), theory="slow")


def _resting_gaussian(
    process: Process, mode: Mode, environment: int, points: list[FixedPoint]
) -> tuple[float, float]:
    """The centre and the width of the Gaussian on an environment's one stable point in the mode."""
    low = mode.low * (1 - END_SLACK)
    high = mode.high * (1 + END_SLACK)
    resting = [phi for phi, stable in points if stable and low <= phi <= high]
    if len(resting) == 1:
        _, slope, noise, _ = process.coefficients(resting, environment).ravel()
        if slope < 0:
            return resting[0], np.sqrt(noise / (-2 * slope * process.omega))
    name = process.environments[environment] if process.environments else "the only one"
    raise ValueError(
        "Slow switching needs each environment to have exactly one linearly stable fixed "
        f"point in the mode {mode}, and {name} does not. {_INSTEAD}"
    )


def _checked_mode(request: Request) -> Mode:
    """The mode, on which no rate may be negative or undefined."""
    mode = choose_mode(request, bounded=False)
    high = min(mode.high, _CHECKED_WIDTH * (mode.low + 1))
    inside = np.linspace(mode.low, high, 100)[1:-1]
    for environment in mode.environments:
        request.process.require_valid_rates(inside[None], environment)
    return mode
