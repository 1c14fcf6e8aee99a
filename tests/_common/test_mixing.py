import numpy as np
import pytest

from switchlib._common.convergence import SNAPSHOTS, NotMixedError, Stage, burn_in

ONE_ENVIRONMENT = np.zeros((8, SNAPSHOTS), int)


def noise(coordinates):
    return np.random.default_rng(0).normal(size=(8, SNAPSHOTS, coordinates))


@pytest.mark.parametrize("coordinates", [1, 3, 100, 600])
def test_independent_draws_have_mixed(coordinates):
    assert have_mixed(noise(coordinates), ONE_ENVIRONMENT)


def test_a_slow_total_of_fast_parts_has_not_mixed():
    fast = 10 * noise(1)
    conserved = np.dstack([fast, 50 - fast])
    assert have_mixed(conserved, ONE_ENVIRONMENT)
    slow = conserved + 0.1 * np.arange(8)[:, None, None]
    assert not have_mixed(slow, ONE_ENVIRONMENT)
    assert have_mixed(slow, ONE_ENVIRONMENT, resolution=1.0)


def test_chains_in_different_environments_have_not_mixed():
    assert not have_mixed(noise(1), ONE_ENVIRONMENT + np.arange(8)[:, None] % 2)


def test_a_veto_holds_until_it_is_lifted_or_the_budget_is_spent():
    def advance(length):
        return Stage(noise(1), ONE_ENVIRONMENT, length, waiting_for="no switch" * (length < 16))

    assert burn_in(advance, 1, budget=100)[0] == 16
    with pytest.raises(NotMixedError, match=r"not mixed: no switch\. Wait\."):
        burn_in(advance, 1, budget=10, advice="Wait.")
