"""The one kind of answer that every method gives, and distances between two of them."""

from functools import partial

from switchlib._renamed import find_moved
from switchlib.distribution._distribution import Distribution, kl_divergence, total_variation

__all__ = ["Distribution", "kl_divergence", "total_variation"]

# Pickles of version 0.1.0 look for a class here.
__getattr__ = partial(find_moved, __name__)
