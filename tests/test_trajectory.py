import pickle

import numpy as np
import pytest

import switchlib as sw

TIMES = np.linspace(0, 10, 41)


@pytest.mark.parametrize("solver", [sw.ssa, sw.pdmp])
def test_paths_survive_pickling(solver):
    paths = solver.simulate(sw.paper.linear(), TIMES, x0=1, runs=2, rng=1)
    assert pickle.loads(pickle.dumps(paths)).to_dataframe().equals(paths.to_dataframe())


def test_the_switches_give_the_recorded_environment_even_after_pickling():
    path = pickle.loads(pickle.dumps(sw.pdmp.simulate(sw.paper.linear(), TIMES, x0=1, rng=1)))
    times, entered = path.switches
    assert len(times) > 2
    assert (entered[np.searchsorted(times, TIMES, "right") - 1] == path.environment).all()


def test_a_table_of_whole_counts():
    paths = sw.ssa.simulate(sw.paper.linear(), TIMES, x0=1, runs=2, rng=1)
    table = paths.to_dataframe(counts=True)
    assert table.A.dtype == int
    assert table.A[0] == 150
    assert table.assign(A=table.A / 150).equals(paths.to_dataframe())
