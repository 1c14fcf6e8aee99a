"""The SBML discrete stochastic model test suite (Evans, Gillespie and Wilkinson, 2008)."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import switchlib as sw

RUNS = 10_000
CASES = [f"{n:05}-sbml-l3v2" for n in (1, 2, 4, 6, 7, 9, 11, 19, 20, 21, 24, 30, 34, 37)]
CASES += ["00001-sbml-l2v1", "00011-sbml-l2v1"]


def load(folder, case):
    """The model with its start, and the published means and deviations of the amounts."""
    table = pd.read_csv(folder / "dsmts" / f"{case[:5]}-results.csv")
    return sw.read_sbml(folder / "dsmts" / f"{case}.xml"), table


def misses(model, x0, table):
    """Points outside the suite's limits, out of 100 for each species."""
    paths, count = sw.ssa.simulate(model, table["time"], x0=x0, runs=RUNS, rng=1), 0
    for name in x0:
        mean, sd = table[f"{name}-mean"].to_numpy(), table[f"{name}-sd"].to_numpy()
        offsets = paths.counts(name) - mean
        assert not offsets[:, sd == 0].any()
        scores = offsets[:, sd > 0] / sd[sd > 0]
        count += np.sum(abs(scores.mean(axis=0)) * RUNS**0.5 > 3)
        count += np.sum(abs((scores**2).mean(axis=0) - 1) * (RUNS / 2) ** 0.5 > 5)
    return count


@pytest.mark.parametrize("case", CASES)
def test_simulation(case, outside_data):
    found, table = load(outside_data, case)
    # One point in 370 misses by chance, and neighbouring times miss together.
    assert misses(found.model, found.x0, table) <= 3


def test_mass_action_has_the_half_that_the_suite_demands(outside_data):
    found, table = load(outside_data, "00030-sbml-l3v2")
    right, wrong = (
        misses(sw.Model([f"2 P -> P2; {rate}", "P2 -> 2 P; 0.01"]), found.x0, table)
        for rate in ("0.001", "0.001*P*(P - 1)")
    )
    assert right <= 3 and wrong > 50


@pytest.mark.parametrize("case", CASES)
def test_master_equation(case, outside_data):
    found, table = load(outside_data, case)
    laws = sw.master.evolve(found.model, table["time"], x0=found.x0)
    for name in found.x0:
        moments = found.volume * np.array([(law.mean(name), law.std(name)) for law in laws])
        assert moments == approx(table[[f"{name}-mean", f"{name}-sd"]].to_numpy(), rel=1e-5)


def test_the_case_with_an_event_is_refused(outside_data):
    with pytest.raises(ValueError, match="the event 'reset'"):
        load(outside_data, "00028-sbml-l3v2")
