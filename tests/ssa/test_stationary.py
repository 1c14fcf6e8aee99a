import numpy as np
import pytest
from pytest import approx

import switchlib as sw


def test_threads_do_not_change_the_histogram(two_stage):
    for model in (sw.paper.dimer(), two_stage):
        one, two = (sw.ssa.stationary(model, events=2e6, rng=1, threads=n) for n in (1, 2))
        assert np.array_equal(one.cov(), two.cov()) and np.array_equal(one.mean(), two.mean())
        assert not np.array_equal(sw.ssa.stationary(model, events=2e6, rng=2).mean(), one.mean())


def test_the_reported_errors_are_the_real_ones():
    model = sw.paper.linear(omega=30, lambda_plus=0.2, lambda_minus=0.5)
    exact = sw.master.stationary(model)
    samples = [sw.ssa.stationary(model, events=3e5, rng=seed) for seed in range(100)]
    scores = np.array([(s.mean() - exact.mean()) / s.standard_error() for s in samples])
    # A t distribution with 7 degrees of freedom has standard deviation 1.18.
    assert abs(scores.mean()) < 0.45 and scores.std() == approx(1.18, abs=0.4)
    distances = [sw.total_variation(s, exact) for s in samples]
    assert np.mean(distances) == approx(np.mean([s.sampling_error for s in samples]), rel=0.2)


def test_a_range_that_is_left_often(within_sampling_error):
    model = sw.Model(["A -> 2 A; 2", "A -> ; 1", "2 A -> A; 0.4"])
    sample = sw.ssa.stationary(model, events=1e7, within=(1, np.inf), rng=2)
    assert within_sampling_error(sample, sw.master.stationary(model, within=(1, np.inf)))
    assert sw.ssa.stationary(model, events=1e4, rng=2).pmf(0) == 1


def test_an_extinct_population_in_a_cycle_of_environments():
    sample = sw.ssa.stationary(sw.paper.linear(b0=0, b1=0, lambda_plus=3), events=1e5, rng=0)
    assert sample.pmf(0) == approx(1) and sample.occupancy == approx([0.25, 0.75], abs=1e-3)


def test_chains_that_cannot_mix_are_refused():
    with pytest.raises(ValueError, match="not mixed"):
        sw.ssa.stationary(sw.paper.linear(lambda_plus=1e-9, lambda_minus=1e-9), events=1e6, rng=3)
