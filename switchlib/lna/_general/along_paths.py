"""The theory for any model, as a time average of Gaussians along paths of the PDMP.

Given the history of the environment, x is Gaussian with mean φ and covariance Σ/Ω, where

    dφ/dt = v_σ(φ),    dΣ/dt = JΣ + ΣJᵀ + W.

J is the Jacobian of the drift v, and W = Σ S Sᵀ r sums the noise of the reactions, each with its
jump S and rate r. That is van Kampen's LNA along one path. So (φ, Σ, σ) is itself a PDMP, which
`pdmp._average` can follow. This needs no closure, and its cost does not depend on Ω. It grows with
the square of the number of species. See the chapter "More species and more environments".
"""

import math
from collections.abc import Callable

import numpy as np
import sympy

from switchlib._numerics.constants import TRACE
from switchlib._numerics.mixing import SNAPSHOTS
from switchlib._numerics.progress import Progress
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud, joined
from switchlib.distribution._marginals import Components, Mixture, merge
from switchlib.lna._general.lyapunov import steady_cloud
from switchlib.model._arguments import Request
from switchlib.model._network import Network
from switchlib.model._process import Process
from switchlib.pdmp._average.time_average import confine, sample_paths
from switchlib.pdmp._modes import WHAT_WORKS, Mode
from switchlib.pdmp._paths.ensemble import Effort, PathEnsemble, Samples, same_reactions, starts_for
from switchlib.pdmp._paths.equations import Equations, flow_equations
from switchlib.pdmp._steady.steady_state import find_steady_state

#: The covariance of this many species has 465 entries, and takes some seconds to compile.
_MAX_SPECIES = 30
#: To test the damping, Σ is multiplied by this. Fresh noise is then negligible beside it.
_MAGNIFIED = 1e20
#: The magnified variances must decay to this share of themselves.
_DECAYED = 1e-3
#: They have this share of the run to do so, and one more stage of the burn-in.
_SHARE_OF_RUN = 0.1

#: A symmetric matrix of expressions, by (row, column).
Matrix = dict[tuple[int, int], sympy.Expr]


def general_law(request: Request, mode: Mode | None) -> tuple[Distribution, Cloud, bool]:
    """The law, the Gaussians that it is the average of, and whether it forgets its start.

    It does not forget if the flow stops on a line of fixed points.
    """
    process = request.process
    starts = starts_for(request, mode)
    steady = find_steady_state(request, starts)
    if steady is not None:
        if not steady.isolated:
            require_few_species(process)
        cloud = steady_cloud(process, steady)
        return law_of(process, cloud), cloud, steady.isolated

    if not process.time_dependent and same_reactions(process, starts.reachable):
        # Neither the time nor the switching drives this flow, so a displacement along its own path
        # never decays: its Lyapunov exponent is exactly 0.
        raise ValueError(
            "The theory does not apply: the flow does not settle on a stable point, so the linear "
            "noise keeps growing. It has a limit cycle or a closed orbit for each x0, is all but "
            f"undamped, rests on a step, or starts on an unstable point. {WHAT_WORKS}"
        )
    require_few_species(process)
    samples = sample_paths(request, starts, _noise_equations, Effort(), _require_damping)
    confine(request, mode, samples)
    cloud = cloud_of(process, samples)
    return law_of(process, cloud, samples), cloud, True


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """The entries of a covariance, in the order in which a state holds them."""
    return [(i, j) for i in range(size) for j in range(i, size)]


def unknown_covariance(size: int) -> Matrix:
    """A symbol for each entry, under both (i, j) and (j, i)."""
    entries = {pair: sympy.Dummy() for pair in upper_triangle(size)}
    mirrored = {(j, i): entry for (i, j), entry in entries.items()}
    return entries | mirrored


def _noise_equations(network: Network) -> Equations:
    """The PDMP whose state is φ and then the upper triangle of Σ, which follows

    dΣ_ij/dt = Σ_k (J_ik Σ_kj + J_jk Σ_ik) + W_ij.
    """
    flow = flow_equations(network)
    pairs = upper_triangle(len(network.species))
    sigma = unknown_covariance(len(network.species))
    velocities = []
    for environment, drift in enumerate(flow.velocities):
        jacobian = [_gradient(v, network) for v in drift]
        noise = network.jump_moments(environment, 2)
        spreading = []
        for i, j in pairs:
            from_left = [slope * sigma[k, j] for k, slope in jacobian[i].items()]
            from_right = [slope * sigma[i, k] for k, slope in jacobian[j].items()]
            spreading.append(sympy.Add(*from_left, *from_right, noise[i, j]))
        velocities.append(drift + spreading)
    state = flow.state + [sigma[pair] for pair in pairs]
    return Equations(state, velocities, flow.switches)


def _gradient(drift: sympy.Expr, network: Network) -> dict[int, sympy.Expr]:
    """The derivatives of one drift, by the index of each species that it depends on."""
    return {k: drift.diff(x) for k, x in enumerate(network.variables) if x in drift.free_symbols}


def require_few_species(process: Process) -> None:
    if len(process.species) > _MAX_SPECIES:
        raise ValueError(
            f"The theory follows the covariance along paths for at most {_MAX_SPECIES} species, "
            f"and this model has {len(process.species)}. Use sw.pdmp.stationary or sw.ssa."
        )


def cloud_of(process: Process, samples: Samples) -> Cloud:
    """The Gaussians N(φ, Σ/Ω) of all the chains."""
    size = len(process.species)
    cloud = samples.cloud(size)
    sigma = samples.states[..., size:]
    entries = sigma.reshape(len(cloud.points), -1) / process.omega
    rows, columns = np.triu_indices(size)
    cloud.covariances = np.empty((len(entries), size, size))
    cloud.covariances[:, rows, columns] = entries
    cloud.covariances[:, columns, rows] = entries
    return cloud


def _require_damping(paths: PathEnsemble, _samples: Samples, stage: float, run: float) -> None:
    """Refuse a flow whose top Lyapunov exponent is not clearly negative, on the scale of the run.

    Σ then has no stationary law, or none that the run can reach: on a cycle it grows for ever, but
    too slowly for the burn-in to notice. So we magnify Σ, and see whether it decays again.
    """
    rows, columns = np.triu_indices(paths.species)
    sigma_start = paths.species
    diagonal = sigma_start + np.flatnonzero(rows == columns)

    def mean_variances() -> np.ndarray:
        return abs(paths.states[:, diagonal]).mean(axis=0)

    paths.states[:, sigma_start:] *= _MAGNIFIED
    decayed = _DECAYED * mean_variances() + TRACE
    stages = math.ceil(_SHARE_OF_RUN * run / stage) + 1
    with Progress("checking the damping") as progress:
        for _ in range(stages):
            paths.run(paths.times(stage, SNAPSHOTS), paths.tolerance, progress)
            if (mean_variances() <= decayed).all():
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
        # Rounding can leave a variance below zero. This mends it in the cloud too.
        np.maximum(variances, 0, out=variances)
        gaussians = merge(cloud.points[:, index], variances, weights)
        if reshape:
            gaussians = reshape(index, gaussians)
        marginal = Mixture(process.model, gaussians, name)
        if samples is not None:
            samples.record_error(marginal, index, blur=np.sqrt(variances.mean()))
        marginals.append(marginal)
    return joined(marginals, cloud)
