import numpy as np
import pytest
from pytest import approx

import switchlib as sw
from switchlib._analysis.drift import survey
from switchlib.model._arguments import count_bounds
from switchlib.model._process import Process


def test_two_roots_between_neighbouring_grid_points_are_both_found():
    model = sw.Model(["-> A; 1.001*1.002 + A^2", "A -> ; 2.003"])
    found = [point.phi for point in sw.pdmp.fixed_points(model)[0]]
    assert found == approx([1.001, 1.002], rel=1e-9)


def test_the_survey_finds_the_stable_points_of_the_averaged_drift():
    model = sw.paper.multistable()
    constants = np.reshape(list(model.parameters.values())[:8], (2, 4)).mean(axis=0)
    expected = np.sort(np.roots((constants * [1, -1, 1 / 2, -1 / 6])[::-1]))[[0, 2]]
    found = survey(Process(model), count_bounds(model)).stable_counts / model.omega
    assert found == approx(expected, rel=0.06)  # the counts are 5% apart


@pytest.mark.parametrize(("within", "direction"), [((0, 0.2), "upward"), ((2, 3), "downward")])
def test_a_range_that_the_drift_sweeps_through_holds_no_mode(within, direction):
    model = sw.paper.linear()
    sw.master.stationary(model, within=(0.2, 1))
    with pytest.raises(ValueError, match=f"holds no mode: the drift is {direction}"):
        sw.master.stationary(model, within=within)


def test_a_gap_in_which_the_drift_is_undefined_hides_no_mode_below_it():
    birth = "-> A; 0.1*sqrt((A - 3)*(A - 4)) + 0.9*A^2*step(A - 3.5)"
    (low, _), *_ = sw.pdmp.modes(sw.Model([birth, "A -> ; 1"]))
    assert 100 * low**2 == pytest.approx((low - 3) * (low - 4))
