"""Which reactions can still fire, against a search of the states themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import switchlib as sw
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._process import Process

REACTIONS = [
    "-> A; max(0, 3 - A)",
    "-> A; B/(1 + B)",
    "-> B; step(A - 2)*on",
    "A -> ; 1",
    "B -> ; A*B/(A + B)",
    "2 A -> B; 1",
    "A + B -> 2 B; off",
    "off -> on; A^2",
    "on + B -> off; 1",
]


def visited(process, start, steps=6):
    """The states (A, B, environment) within so many jumps."""
    states = {start}
    for _ in range(steps):
        for *counts, environment in list(states):
            rates = process.propensities(np.array(counts)[:, None])[0][0, environment]
            for channel in np.flatnonzero(rates):
                after = counts + process.stoichiometry[environment, channel]
                states.add((*after, process.targets[environment, channel]))
    return np.array(list(states))


@pytest.mark.parametrize("one_sided", [False, True])
@given(
    st.lists(st.sampled_from(REACTIONS), max_size=4, unique=True),
    st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(0, 1)),
)
def test_no_path_leaves_a_closed_set(one_sided, reactions, start):
    process = Process(sw.Model(["A + B -> ; 0", *reactions], ["off", "on"]))
    counts, present = start[:2], np.eye(2)[start[2]]
    found = find_closed_sets(process, counts, counts, present, one_sided=one_sided)
    states = visited(process, start)
    assert ((found.low <= states[:, :2]) & (states[:, :2] <= found.high)).all()
    assert found.environments[0, states[:, 2]].all()


@pytest.mark.parametrize("rate", ["2*S*I/(S + I)", "I^2/(I^2 + S^2)", "k*S/(S - 1)"])
def test_a_factor_of_zero_counts_even_if_the_rest_may_be_undefined(rate):
    parameters = {"k": 0} if "k" in rate else None
    process = Process(sw.Model(["-> S; 1", f"-> I; {rate}"], parameters=parameters))
    high = find_closed_sets(process, [0, 0], [0, 0], True).high[0]
    assert high[0] > 0 and high[1] == 0


def test_a_capacity_is_kept_only_if_limits_are_one_sided():
    process = Process(sw.Model(["-> A; max(0, 3 - A)", "A -> ; 1"]))
    assert find_closed_sets(process, [1], [3], True, one_sided=True).high[0, 0] == 3
    assert find_closed_sets(process, [1], [3], True).high[0, 0] > 1e15
