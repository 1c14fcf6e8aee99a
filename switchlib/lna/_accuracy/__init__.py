"""The check on every answer of the theory: how far is it from the true stationary law?

The master equation is never solved for this, so the cost does not grow with Ω. Start with `checked`
in `validity`, which asks three questions in turn.

1. Only if `x0` is given: can noise end the process somewhere else than the flow does, as when the
   first infected recovers? Then the theory is refused. `absorption` decides, from the noise on the
   `approach` from `x0`.
2. Does the true law lie where the theory's does? It does not if a species dies out or skips counts
   (`support`), or if noise leads to other peaks (`other_modes`). That gives a warning, or a refusal
   if the species dies out soon.
3. How far off is the theory where it does lie? `galerkin` puts its law into the master equation,
   and finds the correction that removes the residual. It is made of `sigmoids`, on `points` that
   stand for the law. A correction of more than 0.02 in total variation gives a warning.

The law itself is never changed, and the estimate is not kept. For the paper's Fig. 7 the first
question is not asked, the second finds nothing, and `galerkin` decides.
"""
