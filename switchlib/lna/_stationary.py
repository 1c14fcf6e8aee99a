"""The stationary law in the linear-noise approximation: which route a model takes.

There are three, and the answer of each is `checked` before the user gets it.

- `closed_form` is the paper's formula, for one species whose mode has two environments or is a
  single point. Fig. 7 takes this route.
- `conditioned_law` is taken on request, where the switching depends on the population.
- `general_law` takes every other model.
"""

from typing import Literal

from switchlib._checks import Seed
from switchlib.distribution import Distribution
from switchlib.lna._accuracy.validity import checked
from switchlib.lna._closed_form import closed_form
from switchlib.lna._general.along_paths import general_law
from switchlib.lna._general.conditioned import conditioned_law
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, Within, read_request, require_method
from switchlib.pdmp._modes import mode_for


def stationary(
    model: Model,
    *,
    within: Within | None = None,
    rng: Seed = None,
    x0: Start | None = None,
    environment0: Environment0 = None,
    method: Literal["auto", "paths", "conditioned"] = "auto",
    duration: float | None = None,
    period: float | None = None,
) -> Distribution:
    """The stationary law in the linear-noise approximation about the PDMP.

    Choose this for large populations: its cost does not grow with Ω. For one species in two
    environments it is the paper's formula, from the chapter "Noise about the PDMP":

        Π*(x) = ∫ N(x; φ, s²(φ)/Ω) Π*(φ) dφ.

    For any other model it is the time average of N(φ, Σ/Ω) along simulated paths, with
    dΣ/dt = JΣ + ΣJᵀ + W for the Jacobian J of the drift and the noise matrix W. That needs no
    closure, and carries a `Distribution.sampling_error`. If the flow settles on one point, that
    point and its covariance are solved for directly.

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
        averages along paths even then. ``"conditioned"`` also lets the noise act on the switching,
        as in the chapter "Fast feedback". It follows every switch, so fast switching makes it slow,
        or imprecise.
    duration
        The total time to simulate along paths. The default is about 100,000 times as long as a path
        takes to forget its state, or a few seconds' work if that is less.
    period
        The time after which rates that use ``t`` repeat. The result is then the long-run law
        averaged over one period.

    Returns
    -------
    Distribution
        The law of the concentrations together with the environment.

    Raises
    ------
    ValueError
        Where `switchlib.pdmp.stationary` does; if the flow does not damp fluctuations, as on a
        limit cycle; and if the population could die out by chance at once, as an epidemic can that
        starts with one infected person.

    Warns
    -----
    AccuracyWarning
        If the law of a species is more than about 0.02 from the true one, in total variation, or is
        one mode of several. Every answer is checked for that; see "How far to trust a result".

    Examples
    --------
    >>> import switchlib as sw
    >>> theory = sw.lna.stationary(sw.paper.dimer())
    >>> round(theory.mean(), 4), round(theory.var(), 4)
    (1.0312, 0.1204)
    >>> buffered = sw.Model(["-> P; 5e-7", "P -> ; 1e-8", "P -> C; 1e3", "C -> P; 1e2"])
    >>> sw.lna.stationary(buffered).var().round(6).tolist()
    [50.0, 500.0]
    """
    require_method(method, ("auto", "paths", "conditioned"))
    request = read_request(model, within, rng, x0, environment0, duration, period)
    # The mode is the interval that traps the PDMP. It is known in advance only for one species
    # whose rates do not depend on t, and is None for any other model.
    mode = mode_for(request, bounded=method == "auto")

    if method == "auto" and mode is not None and mode.has_closed_form:
        return checked(request, closed_form(request.process, mode))

    # Without feedback, the conditioned theory is the same as the general one.
    if method == "conditioned" and request.process.network.has_feedback:
        law, cloud = conditioned_law(request, mode)
        return checked(request, law, cloud, theory="conditioned")

    law, cloud, forgets = general_law(request, mode)
    return checked(request, law, cloud, forgets)
