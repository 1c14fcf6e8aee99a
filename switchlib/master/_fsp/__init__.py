"""Finite state projection (FSP): solve on finitely many states, bound the error, grow, and repeat.

A *projection* is a finite set of counts. The truncated master equation differs from the true one
only in the jumps that would cross its boundary. So each solver returns, with its answer, a bound
b_j on what leaving out the jump j can do to that answer. An answer is accepted only if ε = Σ_j b_j
is within a tolerance, and a law reports ε as its `cutoff_mass`. Otherwise the projection grows
where b_j is large. The first projection is a guess, but a poor one costs only more rounds.

Where b_j is the probability that is lost through the jump, the bound is rigorous: that is the FSP
theorem. It holds for a law in time, and on the way to an absorbing state. A stationary law loses
nothing, and there b_j is an estimate of the error in total variation. It takes the states that were
left out to be like those kept, and the tolerance is set far below anything that could be seen.

A projection with one axis, as for one species, is called a *line*. The paper's Fig. 7 takes the
shortest route: `steady_state` eliminates a line, and its b_j are the `tail_bounds` of `truncation`.

Read these first:

- `truncation` has that loop, its tolerances, and the refusals that end it if there is no answer.
- `projection` has the set of counts, and the rule by which it grows.

Each of these solves one kind of problem on given states, and says what its b_j are:

- `steady_state` finds the law at long times, and `closed_classes` its part within a closed class.
  `coarse_grid` guesses which states several species will need for it.
- `first_passage` finds the time and the chance of reaching a threshold, for a problem from `race`.
- `transient` moves a law forward in time. It grows the projection step by step, in its own loop.
- `periodic` finds the law that one period of `transient` leaves unchanged.

References
----------
Munsky and Khammash (2006), Journal of Chemical Physics 124, 044104.
"""
