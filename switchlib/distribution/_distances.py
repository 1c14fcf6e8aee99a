"""Distances between two laws. Both are taken on whole counts, so any two methods compare."""

import numpy as np

from switchlib.distribution._distribution import NEGLIGIBLE, Distribution


def total_variation(p: Distribution, q: Distribution) -> float:
    r"""The total variation distance: the most by which two laws can differ about any event.

    .. math:: \tfrac{1}{2} \sum_n |p(n) - q(n)|

    Here p(n) and q(n) are each law's `Distribution.pmf`, summed over the environments. See the
    chapter "A gene that switches".

    Parameters
    ----------
    p
        One of the two laws, as a `Distribution`.
    q
        The `Distribution` to compare with `p`. The order does not matter.

    Returns
    -------
    float
        From 0 for equal laws to 1 for laws that do not overlap.

    Raises
    ------
    ValueError
        If laws of several species cover different species, or one is the theory's: compare their
        marginals.

    Examples
    --------
    >>> import switchlib as sw
    >>> model = sw.paper.dimer()
    >>> round(sw.total_variation(sw.master.stationary(model), sw.lna.stationary(model)), 3)
    0.003
    """
    _require_laws(p, q)
    # Both laws sum to 1, so half the absolute difference is the excess of either over the other.
    # That needs the counts of only one law, and a discrete one knows its own.
    if q.discrete and not p.discrete:
        p, q = q, p
    first, second = _on_counts_of_first(p, q)
    return float(min(np.maximum(first - second, 0).sum(), 1.0))


def kl_divergence(p: Distribution, q: Distribution) -> float:
    r"""The Kullback–Leibler divergence of `q` from `p`, which the paper plots in its Fig. 11.

    .. math:: \sum_n p(n) \ln \frac{p(n)}{q(n)}

    Here p(n) and q(n) are each law's `Distribution.pmf`, summed over the environments. See the
    chapter "How accurate is the theory?".

    Parameters
    ----------
    p
        The true law, as a `Distribution`.
    q
        The `Distribution` that approximates it.

    Returns
    -------
    float
        In nats. It is infinite if `q` is zero on counts to which `p` gives more than 1e-14.

    Raises
    ------
    ValueError
        As `total_variation` does.

    Examples
    --------
    >>> import switchlib as sw
    >>> model = sw.paper.dimer()
    >>> print(f"{sw.kl_divergence(sw.master.stationary(model), sw.lna.stationary(model)):.2e}")
    1.13e-04
    """
    _require_laws(p, q)
    first, second = _on_counts_of_first(p, q)
    if first[second == 0].sum() > NEGLIGIBLE:
        return np.inf
    both = (first > 0) & (second > 0)
    log_ratio = np.log(first[both]) - np.log(second[both])
    return float(max(np.sum(first[both] * log_ratio), 0.0))


def _require_laws(p: object, q: object) -> None:
    if not (isinstance(p, Distribution) and isinstance(q, Distribution)):
        raise ValueError("A distance is taken between two Distribution objects.")


def _on_counts_of_first(p: Distribution, q: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities that `p` and `q` give to the likely counts of `p`."""
    if max(len(p.species), len(q.species)) > 1 and set(p.species) != set(q.species):
        raise ValueError(
            f"One law covers {', '.join(p.species)} and the other {', '.join(q.species)}; "
            "compare the same species, with .marginal(name)."
        )
    counts = p.likely_counts()
    if len(p.species) == 1:
        return p.pmf(counts), q.pmf(counts)
    order = [p.species.index(name) for name in q.species]
    return p.pmf(counts), q.pmf(counts[:, order])
