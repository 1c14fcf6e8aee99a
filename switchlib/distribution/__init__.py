"""The one kind of answer that every method gives, and distances between two of them.

- `_distribution` has `Distribution`, whose methods are all that users see. Read it first.
- `_marginals` has its forms for one species: a table of counts from `master` or `ssa`, weighted
  points from `pdmp`, and a sum of Gaussians from `lna`. The PDMP's exact density is in `pdmp`.
- `_joint` ties such marginals together into the law of several species.
- `_sampling` gives a sampled marginal its errors, and `_table` turns a law into a DataFrame.
- `_distances` compares any two laws, count by count.
- `_initial` turns `x0`, which may itself be a law, into the start of an exact solver.
"""

from functools import partial

from switchlib._renamed import find_moved
from switchlib.distribution._distances import kl_divergence, total_variation
from switchlib.distribution._distribution import Distribution

__all__ = ["Distribution", "kl_divergence", "total_variation"]

# Pickles of version 0.1.0 look for a class here.
__getattr__ = partial(find_moved, __name__)
