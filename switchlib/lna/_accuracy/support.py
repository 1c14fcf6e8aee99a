"""Counts to which the theory gives probability, and the true stationary law gives none.

A species may die out in the end, however long that takes, or it may skip some counts. Neither shows
in the smooth averages of `galerkin`, so both are read from the reactions.
"""

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._numerics.constants import TRACE
from switchlib.distribution import Distribution
from switchlib.distribution._marginals import components_of
from switchlib.lna._accuracy.absorption import MAX_CHANCE, absorbed
from switchlib.lna._accuracy.approach import phases_of
from switchlib.lna._accuracy.galerkin import MAX_DISTANCE
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import can_be_present


def extinction(request: Request, law: Distribution) -> str:
    """In words, a species that the theory keeps though it dies out, or "" if there is none.

    If the theory's own noise reaches zero, the species does not last long, and the law is refused.
    """
    doomed = _doomed(request, law)
    if not doomed.any():
        return ""
    name = law.species[np.argmax(doomed)]
    marginal = law.marginal(name)
    half_molecule = 0.5 / law.omega
    if marginal.cdf(half_molecule) > MAX_CHANCE:
        raise absorbed(f"{name} = 0")
    text = f"{name} dies out in the end, and the theory gives the law before that."
    centres, _, _ = components_of(marginal)
    if centres.min() < half_molecule:  # then no range that leaves out zero holds the whole mode
        return text
    within = f"{{{name!r}: ({half_molecule:.2g}, float('inf'))}}"
    return f"{text} To ask for that law, give within={within}."


def _doomed(request: Request, law: Distribution) -> np.ndarray:
    """A mask of the species that the theory keeps, though they can be lost and never come back."""
    process = request.process
    mean = np.atleast_1d(law.mean()) * process.omega
    is_present = mean > TRACE
    lowest, _ = request.allowed
    enough_to_react = np.where(is_present, np.ceil(mean) + process.network.max_reactants, 0)

    comes_back = _can_jump(request, process.stoichiometry > 0, own_count=0, others=enough_to_react)
    if len(mean) > 1:  # several may make each other, and die out together
        is_held = basis(process.stoichiometry).laws.any(axis=0) | (lowest > 0)
        comes_back &= can_be_present(process, is_held & is_present)
    doomed = ~comes_back & (lowest == 0) & (mean > MAX_DISTANCE)
    if not doomed.any():
        return doomed
    # Some jump must take the last of them, as 2 A → ∅ does from two, and 2 A → A never does.
    jumps = process.stoichiometry
    can_end = np.zeros_like(doomed)
    for last in np.unique(-jumps[jumps < 0]):
        can_end |= _can_jump(request, jumps == -last, own_count=last, others=enough_to_react)
    # One that skips counts may never land on zero, and is left to `skipped_counts`.
    return doomed & can_end & (_strides(request) == 1)


def _can_jump(
    request: Request, wanted: np.ndarray, own_count: int, others: np.ndarray
) -> np.ndarray:
    """For each species, whether a `wanted` jump can happen while it has the count `own_count`.

    `wanted` is by (environment, channel, species). The other species have the counts `others`. Any
    environment and any phase will do.
    """
    process = request.process
    # Each species is tried at a point of its own, so this is by (species, point).
    counts = np.where(np.eye(len(others), dtype=bool), own_count, others[:, None])
    times = phases_of(request)
    rates = process.usable_rates(process.network.propensities, counts[..., None], times)
    can_fire = rates.any(axis=-1)  # by (environment, channel, point)
    return (can_fire & wanted).any(axis=(0, 1))


def _strides(request: Request) -> np.ndarray:
    """For each species, the greatest common divisor of its jumps."""
    return np.gcd.reduce(request.process.stoichiometry, axis=(0, 1))


def skipped_counts(request: Request, law: Distribution) -> str:
    """In words, a species that keeps to every second count or to fewer, or "" if there is none."""
    for name, stride in zip(law.species, _strides(request), strict=True):
        if stride > 1:
            return f"{name} changes only by multiples of {stride}, and the theory takes any count."
    return ""
