"""The search for modes: rough runs of the rate equations, from the start and from far away."""

from collections.abc import Callable, Sequence

import numpy as np

from switchlib._analysis import conservation
from switchlib._analysis.rate_equations import RoughRun, follow, is_close, unbounded, uncountable
from switchlib._numerics.constants import HUGE, MAX_COUNT
from switchlib.model._closed_sets import closed_set_from
from switchlib.model._process import Process

#: Further starts lie this many times further out than the first attractor.
_FAR_START = 100
#: One that does not come in to this share of its distance may be on a neutral orbit, or on a line
#: of fixed points. It counts only if a start from twice as far ends as near to it as that.
_DRAWN_IN = 0.05
#: Up to this many species, each has a far start of its own. More share this many at random.
_FEW_SPECIES = 12
#: The end of a run is pushed this share of the way to a known mode, to see if it attracts.
_PUSH_BACK = 0.02
#: No new start is tried after this many evaluations times species, which is a few seconds.
_WORK_FOR_A_SEARCH = 5e5
#: A start goes this often through the reactions, each time this share of the way that is left.
_SWEEPS, _NEARLY_ALL = 3, 0.99


def attractors(
    process: Process,
    origin: np.ndarray,
    allowed: np.ndarray,
    *,
    spread: bool,
    large: bool = False,
) -> list[np.ndarray]:
    """Where the averaged flow settles from `origin`, and if `spread` from far away.

    Raises `UnboundedError` if it runs away from `origin`.
    """
    ceiling = allowed[1]

    def run(start: np.ndarray, goals: Sequence[np.ndarray] = ()) -> RoughRun:
        start = np.minimum(start, np.maximum(0.999 * ceiling, origin))
        return follow(
            process, process.stoichiometry, start, 0, ceiling=ceiling, large=large, goals=goals
        )

    ends = [run(origin).final]
    if np.isinf(ends[0]).any():
        raise unbounded(process.species[int(np.argmax(ends[0]))])
    if ends[0].max() > MAX_COUNT and not large:
        raise uncountable(process, ends[0])
    laws = conservation.basis(process.stoichiometry).laws
    free = np.count_nonzero(laws, axis=0) == 0
    is_small = len(origin) <= _FEW_SPECIES
    if spread and (len(laws) or not is_small):
        ends += distant_attractors(process, origin, ends[0], run)
    if spread and is_small and free.any():  # along each axis, to whatever draws a run in
        far = _FAR_START * (ends[0].max() + max(process.omega, 1))
        for step in far * np.array([*np.diag(free)[free], free * np.linspace(1, 2, len(free))]):
            end = run(origin + step).final
            near = _DRAWN_IN * far
            if end.max() < near or np.allclose(end, run(origin + 2 * step).final, 0, near):
                ends.append(end)
    inside = [end for end in ends if (end == np.clip(end, *allowed)).all()]
    return inside or [np.clip(ends[0], *allowed)]


def distant_attractors(
    process: Process, origin: np.ndarray, known: np.ndarray, run: Callable[..., RoughRun]
) -> list[np.ndarray]:
    """A point of each attractor but that of `known`, with the totals of `origin`, in counts.

    `run` follows the rate equations from a start, and takes their `goals` as `follow` does.
    """
    if process.network.is_linear:
        return []
    points, evaluations = [known], 0
    for start in _far_starts(process, (origin + known) / 2):
        if evaluations * len(origin) > _WORK_FOR_A_SEARCH:
            break
        first = run(start, points)
        evaluations += first.evaluations
        is_known = (is_close(_nearest(first, point), point) for point in points)
        if np.isinf(first.final).any() or any(is_known):
            continue
        # Long implicit steps can come to rest on a saddle. A push does not return to that, nor to
        # the same place on a line of fixed points.
        again = run(first.final + _PUSH_BACK * (known - first.final), points)
        evaluations += again.evaluations
        gap, gap_again = _nearest(first, known) - known, _nearest(again, known) - known
        widest = np.argmax(abs(gap))
        if abs(gap_again[widest] / gap[widest] - 1) < _PUSH_BACK / 4:
            points.append(again.final)
    return points[1:]


def _nearest(run: RoughRun, point: np.ndarray) -> np.ndarray:
    """How near each count comes to a point in the end: at rest, or on the last turns of a cycle."""
    last = run.counts[-1:] if run.at_rest else run.counts[len(run.counts) // 2 :]
    return point.clip(last.min(axis=0), last.max(axis=0))


def _far_starts(process: Process, origin: np.ndarray) -> list[np.ndarray]:
    """Counts with much of some species and little of the others, and the same conserved totals."""
    size = len(origin)
    can_fire = closed_set_from(process, origin).can_fire[0]
    jumps = np.unique(process.stoichiometry[can_fire], axis=0)
    # Unequal heights keep the starts off any line of symmetry.
    far = _FAR_START * (origin.max() + process.omega) * np.linspace(1, 2, size)
    if size <= _FEW_SPECIES:
        raised = np.eye(size, dtype=bool)
    else:
        raised = np.random.default_rng(0).random((_FEW_SPECIES, size)) < 0.5
    starts = []
    for signs in np.where([*raised, [False] * size, [True] * size], 1, -1):
        counts = origin
        for jump in np.tile(jumps, (_SWEEPS, 1)):
            way = jump * np.sign(signs @ jump)
            room = np.where(way > 0, far - counts, counts)[way != 0] / abs(way[way != 0])
            counts = counts + _NEARLY_ALL * room.min(initial=HUGE) * way
        starts.append(counts)
    return starts
