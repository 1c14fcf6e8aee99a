"""What can be told of a model without solving it: its conserved totals, and where it drifts.

The solvers use this to decide where to look, and what to refuse.

- `conservation` finds the totals that the reactions conserve.
- `drift` scans the drift of one species for its roots, which are the fixed points of the PDMP, and
  for the counts that it pushes towards.
- `rate_equations` follows the deterministic flow of any number of species, roughly.
- `attractors` makes such runs from several starts, to find the modes of the law.
"""
