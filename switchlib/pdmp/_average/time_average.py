"""The long run of any model, as a time average along sixteen independent paths.

After the `burn_in`, the paths run for a few seconds' work, and their spread gives the sampling
error. A last test, by batch means, refuses paths that keep apart or keep changing. Each path has
its own random stream, so the number of threads changes nothing.
"""

from collections.abc import Callable

import numpy as np

from switchlib._numerics.constants import ROUNDING, TRACE
from switchlib._numerics.mixing import SNAPSHOTS
from switchlib._numerics.progress import Progress
from switchlib.model._arguments import Request
from switchlib.pdmp._average.burn_in import MixingEnsemble
from switchlib.pdmp._modes import CHOOSE, WHAT_WORKS, Mode
from switchlib.pdmp._paths.ensemble import CHAINS, Effort, PathEnsemble, Samples, Starts
from switchlib.pdmp._paths.equations import Theory
from switchlib.pdmp._paths.integrator import describe_points

#: The most samples from one chain.
_SAMPLES_PER_CHAIN = 2**14
#: The most numbers that one chain may record, which limits the samples of a large state.
_MAX_NUMBERS = 2**18
#: Where the switching limits the accuracy, samples closer than this tell nothing new.
_SAMPLES_PER_STAGE = 512
#: The default run lasts at most this many of the burn-in's last stage, which is some tens of
#: correlation times.
_MAX_STAGES = 250
#: A flow without randomness needs only this many.
_STAGES_WITHOUT_NOISE = 50
#: A forced flow may repeat only after several periods. The common numbers all divide this one.
_SUBHARMONICS = 12
#: In the long run, differences below this share of a concentration may be the integrator's.
_RESOLUTION = 1e-4
#: Each chain is cut into this many batches.
_BATCHES = 8
#: Chains disagree if their means vary this many times more than their batches explain.
_VARIANCE_RATIO = 30
#: A disagreement below this share of the spread does not matter.
_NOTICEABLE = 0.01
#: Chains are still drifting if their halves differ by this many standard errors.
_TREND_ERRORS = 8
#: A drift below this share of the spread does not matter.
_NOTICEABLE_TREND = 0.05
#: The test of stability pushes each concentration by about this share.
_PUSH = 1e-5
#: The flow is unstable if the push grows by this factor.
_AMPLIFIED = 1e3


def sample_paths(
    request: Request,
    starts: Starts,
    theory: Theory,
    effort: Effort,
    check: Callable[[PathEnsemble, Samples, float, float], None] | None = None,
) -> Samples:
    """States of a theory, spread evenly in time along paths that have forgotten their start.

    `check` is then given the paths, the samples, and the lengths of the last stage and of the run.
    """
    paths = MixingEnsemble(request, starts, theory, effort)
    stage, steps = paths.burn_in()
    if request.duration is not None:
        length = request.duration / CHAINS
    else:
        affordable = max(paths.budget / steps, 1)
        most = _MAX_STAGES if paths.is_random else _STAGES_WITHOUT_NOISE
        length = stage * min(affordable, most)

    count = min(_SAMPLES_PER_CHAIN, _MAX_NUMBERS // paths.integrator.size)
    if paths.is_random:
        count = min(count, int(_SAMPLES_PER_STAGE * max(length / stage, 1)))
        multiple = 1
    else:
        paths.separate(stage)
        multiple = _SUBHARMONICS
    count = 2 ** (count.bit_length() - 1)  # down to a power of two, so that it splits into batches
    times = paths.times(length, count, multiple)
    with Progress("sampling paths", CHAINS) as progress:
        samples = paths.run(times, paths.tolerance, progress)
    if check is not None:
        check(paths, samples, stage, length)
    if length >= stage:  # the batches of a shorter run are too correlated to judge
        _require_one_law(samples.states[..., : paths.species])
    return samples


def confine(request: Request, mode: Mode | None, samples: Samples) -> None:
    """Clip φ to the mode, which integration error may overshoot, or refuse paths out of range."""
    phi = samples.states[..., : len(request.process.species)]
    if mode is not None:
        np.clip(phi, mode.low, mode.high, out=phi)
    else:
        require_inside(request, phi)


def require_inside(request: Request, x: np.ndarray) -> None:
    if not request.allows(x):
        raise ValueError(f"within={request.within} holds no whole mode: the paths leave it.")


def require_stable(paths: PathEnsemble, samples: Samples, stage: float, _run: float) -> None:
    """Refuse paths that balance on a saddle or a ridge, as they do from a symmetric start.

    Such paths never move in some direction. So push them a little, and see if that has grown.
    """
    x = samples.states.reshape(-1, paths.species)
    centre = x.mean(axis=0)
    unit = np.where(centre > TRACE, centre, np.inf)  # so that an absent species scores zero
    scores = (x - centre) / unit
    variances, directions = np.linalg.eigh(scores.T @ scores / len(x))
    unmoved = directions[:, variances < _PUSH**2]
    if not unmoved.size:
        return
    paths.states *= 1 + _PUSH * paths.rngs[0].standard_normal(paths.states.shape)
    with Progress("checking the stability") as progress:
        paths.run(paths.times(stage, SNAPSHOTS), paths.strict_tolerance, progress)
    displacements = (paths.states - centre) / unit @ unmoved
    if abs(displacements).max() > _AMPLIFIED * _PUSH:
        raise ValueError(
            f"There is no stationary law near {describe_points(paths.process, centre)}: the flow "
            "balances there on an unstable point or ridge, which any noise would leave. Start to "
            f"one side of it. {WHAT_WORKS}"
        )


def _require_one_law(x: np.ndarray) -> None:
    """Refuse long chains that keep apart or keep changing, in their mean or their spread.

    Closed orbits about one centre pass the burn-in, since they all have much the same mean. `x` is
    by (chain, sample, species).
    """
    resolution = _RESOLUTION * x.max(axis=(0, 1)) + ROUNDING * x.max()
    unit = np.maximum(x.std(axis=(0, 1)), resolution / _NOTICEABLE)
    scores = (x - x.mean(axis=(0, 1))) / np.where(unit > ROUNDING, unit, np.inf)
    for values in (scores, scores**2):
        batches = values.reshape(CHAINS, _BATCHES, -1, x.shape[2]).mean(axis=2)
        # If the chains share one law, a chain's mean varies as a mean of its own batches would.
        between = batches.mean(axis=1).var(axis=0, ddof=1)
        explained = batches.var(axis=1, ddof=1).mean(axis=0) / _BATCHES
        if (between > _VARIANCE_RATIO * explained + _NOTICEABLE**2).any():
            raise ValueError(
                "There is no unique stationary law: each path keeps to an orbit or a mode of its "
                f"own. {CHOOSE} {WHAT_WORKS}"
            )
        early, late = (half.mean(axis=1) for half in np.split(batches, 2, axis=1))
        trend = late - early
        error = trend.std(axis=0, ddof=1) / CHAINS**0.5
        if (abs(trend.mean(axis=0)) > _TREND_ERRORS * error + _NOTICEABLE_TREND).any():
            raise ValueError(
                "The paths do not settle on one stationary law: they are still changing slowly. "
                f"Follow them with sw.pdmp.simulate. {WHAT_WORKS}"
            )
