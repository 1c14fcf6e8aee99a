"""The algorithm in plain Python. Rates are functions of the counts and the time."""

import numpy as np


def final_state(rates, changes, counts, end, rng, ceiling=None):
    """The counts at the time `end`.

    Candidates come at the rate `ceiling(counts)`, which bounds the total at all times, and those
    beyond the true total do nothing. Without a ceiling this is Gillespie's direct method, which
    freezes the rates between jumps.
    """
    t, counts = 0.0, np.array(counts)
    while True:
        total = ceiling(counts) if ceiling else sum(rates(counts, t))
        wait = rng.exponential() / total if total else np.inf
        if t + wait > end:
            return counts
        sums = np.cumsum(rates(counts, t + wait if ceiling else t))
        t, reaction = t + wait, np.searchsorted(sums, rng.random() * total, side="right")
        if reaction < len(changes):
            counts += changes[reaction]
