"""The theory for any model, as a time average of Gaussians along paths of the PDMP.

Given the history of the environment, x is Gaussian with mean φ and covariance Σ/Ω, where

    φ′ = v_σ(φ),    Σ′ = JΣ + ΣJᵀ + W.

That is van Kampen's LNA along one path. So (φ, Σ, σ) is itself a PDMP, which `pdmp._average` can
follow. This needs no closure, and its cost does not depend on Ω. It grows with the square of the
number of species. See the chapter "More species and more environments".

`lyapunov` needs no path where the flow ends at one fixed point, and `conditioned` also lets the
noise act on the switching.
"""

import math
from collections.abc import Callable

import numpy as np
import sympy

from switchlib._numerics.mixing import SNAPSHOTS
from switchlib._numerics.progress import Progress
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud, joined
from switchlib.distribution._marginals import Components, Mixture, merge
from switchlib.lna._general.lyapunov import steady_cloud
from switchlib.model._arguments import Request
from switchlib.model._network import TRACE, Network
from switchlib.model._process import Process
from switchlib.pdmp._average.time_average import confine, sample_paths
from switchlib.pdmp._modes import WHAT_WORKS, Mode
from switchlib.pdmp._paths.ensemble import Effort, PathEnsemble, Samples, same_reactions, starts_for
from switchlib.pdmp._paths.equations import Equations, flow_equations
from switchlib.pdmp._steady.steady_state import find_steady_state

#: The covariance of this many species has 465 entries, and takes some seconds to compile.
_MAX_SPECIES = 30
#: Σ times this is all but a solution of the linearised flow alone, without fresh noise.
_MAGNIFIED = 1e20
#: That must decay to this share of itself, within this share of the run or a stage of the burn-in.
_DECAYED, _SHARE_OF_RUN = 1e-3, 0.1

#: A symmetric matrix of expressions, by (row, column).
Matrix = dict[tuple[int, int], sympy.Expr]


def general_law(request: Request, mode: Mode | None) -> tuple[Distribution, Cloud, bool]:
    """The law, the Gaussians that it is the average of, and whether it forgets how it came."""
    process, starts, samples = request.process, starts_for(request, mode), None
    if (steady := find_steady_state(request, starts)) is not None:
        if not steady.isolated:
            require_few_species(process)
        cloud = steady_cloud(process, steady)
    elif not process.time_dependent and same_reactions(process, starts.reachable):
        # Nothing drives this flow, so a shift along its path has a Lyapunov exponent of exactly 0.
        raise ValueError(
            "The theory does not apply: the flow does not settle on a stable point, so the linear "
            "noise keeps growing. It has a limit cycle or a closed orbit for each x0, is all but "
            f"undamped, rests on a step, or starts on an unstable point. {WHAT_WORKS}"
        )
    else:
        require_few_species(process)
        samples = sample_paths(request, starts, _noise_equations, Effort(), _require_damping)
        confine(request, mode, samples)
        cloud = cloud_of(process, samples)
    return law_of(process, cloud, samples), cloud, steady is None or steady.isolated


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """The entries of a covariance, in the order in which a state holds them."""
    return [(i, j) for i in range(size) for j in range(i, size)]


def unknown_covariance(size: int) -> Matrix:
    """A symbol for each entry, under both (i, j) and (j, i)."""
    entries = {pair: sympy.Dummy() for pair in upper_triangle(size)}
    return entries | {(j, i): entry for (i, j), entry in entries.items()}


def _noise_equations(network: Network) -> Equations:
    """The PDMP, with the upper triangle of Σ after φ."""
    flow, pairs = flow_equations(network), upper_triangle(len(network.species))
    sigma, velocities = unknown_covariance(len(network.species)), []
    for environment, drift in enumerate(flow.velocities):
        jacobian = [
            {k: v.diff(x) for k, x in enumerate(network.variables) if x in v.free_symbols}
            for v in drift
        ]
        noise = network.jump_moments(environment, 2)
        spreading = [
            sympy.Add(
                *(slope * sigma[k, j] for k, slope in jacobian[i].items()),
                *(slope * sigma[i, k] for k, slope in jacobian[j].items()),
                noise[i, j],
            )
            for i, j in pairs
        ]
        velocities.append(drift + spreading)
    return Equations([*flow.state, *(sigma[pair] for pair in pairs)], velocities, flow.switches)


def require_few_species(process: Process) -> None:
    if len(process.species) > _MAX_SPECIES:
        raise ValueError(
            f"The theory follows the covariance along paths for at most {_MAX_SPECIES} species, "
            f"and this model has {len(process.species)}. Use sw.pdmp.stationary or sw.ssa."
        )


def cloud_of(process: Process, samples: Samples) -> Cloud:
    """The Gaussians N(φ, Σ/Ω) of all the chains."""
    size = len(process.species)
    cloud, (rows, columns) = samples.cloud(size), np.triu_indices(size)
    sigma = samples.states[..., size:].reshape(len(cloud.points), -1) / process.omega
    cloud.covariances = np.empty((len(sigma), size, size))
    cloud.covariances[:, rows, columns] = cloud.covariances[:, columns, rows] = sigma
    return cloud


def _require_damping(paths: PathEnsemble, _samples: Samples, stage: float, run: float) -> None:
    """Refuse a flow whose top Lyapunov exponent is not clearly negative, on the scale of the run.

    Σ then has no stationary law, or none that the run can reach: on a cycle it grows for ever, but
    too slowly for the burn-in to notice.
    """
    variances = paths.species + np.flatnonzero(np.equal(*np.triu_indices(paths.species)))
    paths.states[:, paths.species :] *= _MAGNIFIED
    wanted = _DECAYED * abs(paths.states[:, variances]).mean(axis=0) + TRACE
    with Progress("checking the damping") as progress:
        for _ in range(math.ceil(_SHARE_OF_RUN * run / stage) + 1):
            paths.run(paths.times(stage, SNAPSHOTS), paths.tolerance, progress)
            if (abs(paths.states[:, variances]).mean(axis=0) <= wanted).all():
                return
    raise ValueError(
        "The theory does not apply: nearby paths of the flow do not draw together, so the linear "
        f"noise keeps growing, as it does on a limit cycle or under chaos. {WHAT_WORKS}"
    )


def law_of(
    process: Process,
    cloud: Cloud,
    samples: Samples | None = None,
    reshape: Callable[[int, Components], Components] | None = None,
) -> Distribution:
    """The average of a cloud's Gaussians, with the errors of its `samples` if it has any.

    `reshape`, if given, takes the index of a species and its Gaussians, and replaces them.
    """
    assert cloud.covariances is not None
    weights = cloud.weights_by_environment(process.model)
    marginals: list[Distribution] = []
    for index, name in enumerate(process.species):
        variances = cloud.covariances[:, index, index]
        np.maximum(variances, 0, out=variances)  # in the cloud too: rounding can pass zero
        gaussians = merge(cloud.points[:, index], variances, weights)
        gaussians = reshape(index, gaussians) if reshape else gaussians
        marginals.append(Mixture(process.model, gaussians, name))
        if samples is not None:
            samples.record_error(marginals[-1], index, blur=np.sqrt(variances.mean()))
    return joined(marginals, cloud)
