import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw
from switchlib.ssa._kernels import random

# Each statistical check below is a false alarm once in about 10,000 seeds.
Z, ALPHA = 3.9, 1e-4
BOTH = [(sw.paper.dimer(), 1), (sw.Model(["-> M; 9", "M -> P; 1", "P -> ; 1"]), 0)]


@np.errstate(over="ignore")
def test_the_generator_is_numpys_sfc64():
    reference = np.random.SFC64(7)
    stream = reference.state["state"]["state"].copy()
    for expected in reference.random_raw(100):
        bits, following = random.random_bits.py_func(tuple(stream))
        stream[:] = following
        assert bits == expected


def test_waiting_times_are_exponential_into_the_tail():
    times = np.array([0.003, 0.05, 0.3, 1, 2, 4, 7, 8, 10])
    runs = 2_000_000
    alive = (
        sw.ssa.simulate(sw.Model(["A -> ; 1"]), times, x0=1, runs=runs, rng=1)
        .counts("A")
        .sum(axis=0)
    )
    found = -np.diff(alive, prepend=runs, append=0)
    for rate, passes in [(1, True), (1.01, False)]:
        expected = -np.diff(np.exp(-rate * times), prepend=1, append=0) * runs
        assert (stats.chisquare(found, expected).pvalue > ALPHA) == passes


@pytest.mark.parametrize("method", [sw.ssa, sw.pdmp])
def test_output_is_the_state_at_that_time(method, telegraph):
    on = method.simulate(telegraph(0.1, 1, 0), [5], x0=0, runs=20_000, rng=2).environment
    assert on.mean() == approx(0.090538, abs=Z * np.sqrt(0.09 * 0.91 / on.size))


@pytest.mark.parametrize("method", [sw.ssa, sw.pdmp])
@pytest.mark.parametrize(("model", "x0"), BOTH)
def test_a_seed_fixes_the_paths_whatever_the_grid_or_threads(method, model, x0):
    name = model.species[-1]
    coarse = method.simulate(model, np.linspace(0, 10, 11), x0=x0, runs=100, rng=3, threads=1)
    fine = method.simulate(model, np.arange(201) / 10, x0=x0, runs=100, rng=3, threads=2)
    assert (coarse[name] == fine[name][:, :101:10]).all()
    assert (coarse.environment == fine.environment[:, :101:10]).all()
    assert len(np.unique(coarse[name], axis=0)) == 100 or (
        method is sw.pdmp and not model.environments
    )


def test_a_long_run_goes_to_the_end():
    final = sw.ssa.simulate(sw.Model(["-> A; 1000"]), [200], x0=0, runs=20, rng=4).counts("A")
    assert final.mean() == approx(200_000, abs=Z * np.sqrt(200_000 / 20))


def test_populations_too_large_for_a_table():
    model = sw.paper.linear(b0=1, b1=1, omega=1e9)
    final = sw.ssa.simulate(model, [1e-3], x0=0.5, rng=9).counts("A")
    assert final[0] == approx(1e9 - 5e8 * np.exp(-1e-3), abs=Z * np.sqrt(1.5e6))


def test_a_repeated_product():
    final = sw.ssa.simulate(sw.Model(["-> X + X; 1"]), [5], x0=0, runs=10_000, rng=5).counts("X")
    assert not (final % 2).any()
    assert final.mean() == approx(10, abs=Z * np.sqrt(20 / 1e4))
    assert final.var() == approx(20, abs=Z * np.sqrt(880 / 1e4))


@pytest.mark.parametrize("method", [sw.ssa, sw.pdmp])
@pytest.mark.parametrize("reaction", ["X -> ; 0", "X -> Y; 0"])
def test_nothing_can_fire(method, reaction):
    x0 = {"X": 5, "Y": 0} if "Y" in reaction else 5
    assert method.simulate(sw.Model([reaction]), [0, 1e9], x0=x0)["X"].tolist() == [5, 5]


def test_many_reactions_and_environments_match_the_master_equation():
    reactions = ["a -> b; 1", "b + A -> c; 0.3", "c -> a + A; 2", "b -> a; 0.5", "b -> b + 3 A; 4"]
    model = sw.Model(
        [*reactions, "-> A; 2/(1 + A^2)", "2 A -> A; 0.1", "A -> ; 0.5"], ["a", "b", "c"], omega=2
    )
    paths = sw.ssa.simulate(model, [2], x0=1, environment0="c", runs=100_000, rng=6)
    (law,) = sw.master.evolve(model, [2], x0=1, environment0="c")
    found = np.bincount((np.minimum(paths.counts("A"), 15) * 3 + paths.environment).ravel())
    expected = np.array([law.pmf(np.arange(300), e) for e in range(3)]).T
    expected = np.vstack([expected[:15], expected[15:].sum(axis=0)]).ravel()
    assert stats.chisquare(found, expected * 100_000).pvalue > ALPHA


def test_a_population_follows_an_imposed_environment():
    model, times = sw.paper.linear(), np.linspace(0, 20, 41)
    path = sw.pdmp.simulate(model, times, x0=1, environment0="G1", rng=7)
    runs = sw.ssa.simulate(model, times, x0=1, along=path, runs=400, rng=8)
    assert (runs.environment == path.environment).all()
    # The model is linear, so the mean follows the PDMP exactly.
    assert (abs(runs["A"].mean(axis=0) - path["A"]) < 4.7 * np.sqrt(path["A"] / 150 / 400)).all()


def test_trajectory_tables():
    paths = sw.ssa.simulate(sw.paper.linear(), [0, 1, 2], x0=0.501, runs=2, rng=0)
    table = paths.to_dataframe()
    assert list(table) == ["run", "t", "environment", "A"] and len(table) == 6
    assert table["A"].tolist() == (paths.counts("A").ravel() / 150).tolist()
    assert paths.counts("A")[0, 0] == 75


def test_runs_draw_their_starts_from_a_law(two_stage):
    law, runs = sw.master.stationary(two_stage.replace(k=1)), 4000
    paths = sw.ssa.simulate(two_stage.replace(k=1), [0, 0.5], x0=law, runs=runs, rng=1)
    for name in law.species:
        assert abs(paths[name].mean(axis=0) - law.mean(name)).max() < 4 * law.std(name) / runs**0.5
    on = paths.environment[:, 0] == 1
    n = np.arange(100)
    given_on = n @ law.marginal("M").pmf(n, "on") / law.occupancy[1]
    error = 4 * law.std("M") / on.sum() ** 0.5
    assert abs(paths["M"][on, 0].mean() - given_on) < error < abs(law.mean("M") - given_on)
    alone = sw.ssa.simulate(two_stage.replace(k=1), [0, 0.5], x0=law, runs=runs, rng=1, threads=1)
    assert np.array_equal(alone["P"], paths["P"])


def test_a_law_is_conditioned_on_an_imposed_environment(telegraph):
    gene = telegraph(0.01, 0.01, 50)
    path = sw.pdmp.simulate(gene, [1], x0=0, environment0="on", rng=1)
    starts = sw.ssa.simulate(gene, [0], x0=sw.master.stationary(gene), along=path, runs=200, rng=1)
    assert starts["A"].mean() == pytest.approx(49.5, abs=4 * 8 / 200**0.5)
    with pytest.raises(ValueError, match="law on whole counts"):
        sw.ssa.simulate(gene, [0], x0=sw.pdmp.stationary(gene))
