"""The warning that feedback has spoilt the paper's theory, and the conditioned theory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw

from ...agreement.random_models import warned


def gene(turn_on, turn_off):
    reactions = [f"off -> on; k*{turn_on}", f"on -> off; k*{turn_off}", "-> A; off/3 + 5*on/3"]
    return sw.Model([*reactions, "A -> ; 1"], ["off", "on"], {"k": 1}, omega=20)


ACTIVATION, STEEP = gene("A", "1"), gene("1", "2*A^4/(1 + A^4)")
#: The protein binds to its own promoter, so a switch moves a molecule.
TWO_STAGE = sw.Model(
    ["on + P -> off; k", "off -> on + P; k", "on -> on + M; 2", "M -> ; 5", "M -> M + P; 5",
     "P -> ; 1"],
    ["off", "on"], {"k": 20}, omega=5,
)  # fmt: skip


def with_warnings(model, **options):
    return warned(sw.lna.stationary, model, rng=1, **options)


@given(
    st.sampled_from([ACTIVATION, STEEP, gene("1", "A"), gene("A", "A"), gene("A^2", "1")]),
    st.sampled_from([0.1, 1, 3, 10, 30, 100, 1000]),
    st.sampled_from([20, 150, 1000]),
)
def test_it_is_right_or_says_so(model, k, omega):
    model = model.replace(k=k, omega=omega)
    theory, warning = with_warnings(model)
    exact = sw.master.stationary(model)
    assert sw.total_variation(theory, exact) > 0.01 or not warning
    assert theory.var() == approx(exact.var(), rel=0.1) or warning


def test_the_warning_names_the_remedy_and_points_at_the_caller():
    with pytest.warns(UserWarning, match='too small, by roughly 3.%.*method="conditioned"') as said:
        theory = sw.lna.stationary(ACTIVATION.replace(k=1000, omega=150))
    assert said[0].filename == __file__
    assert theory.var() / 0.0103379 == approx(0.677, abs=1e-3)  # it is still the paper's theory


@pytest.mark.parametrize(("model", "k"), [(ACTIVATION, 0.1), (ACTIVATION, 50), (STEEP, 50)])
def test_the_conditioned_theory_is_close_where_the_papers_is_not(model, k):
    model = model.replace(k=k)
    exact = sw.master.stationary(model)
    law, warning = with_warnings(model, method="conditioned", duration=1e4 * (1 + 2 / k))
    assert sw.total_variation(law, exact) < 0.005 + 2 * law.sampling_error < 0.02
    assert law.occupancy == approx(exact.occupancy, abs=0.03) and not warning
    assert sw.total_variation(with_warnings(model)[0], exact) > 0.035


def test_a_gene_with_mrna_that_binds_its_protein():
    exact = sw.master.stationary(TWO_STAGE)
    law = sw.lna.stationary(TWO_STAGE, method="conditioned", duration=1e4, rng=1)
    assert sw.total_variation(law.marginal("P"), exact.marginal("P")) < 0.025
    assert law.cov() == approx(exact.cov(), rel=0.05)
    theory, warning = with_warnings(TWO_STAGE, duration=1e4)
    assert theory.var("P") > 1.1 * exact.var("P") and "P too large" in warning


def test_feedback_with_a_period():
    model, options = gene("A*(1 + sin(t)/5)", "1").replace(k=50), {"period": 2 * np.pi}
    exact = sw.master.stationary(model, **options)
    law = sw.lna.stationary(model, method="conditioned", duration=5e3, rng=1, **options)
    assert sw.total_variation(law, exact) < 0.025
    assert "too small" in with_warnings(model, duration=5e3, **options)[1]


def test_without_feedback_it_is_the_path_average():
    first, second = (
        sw.lna.stationary(sw.paper.linear(), method=method, duration=1e3, rng=1)
        for method in ("conditioned", "paths")
    )
    assert first.var() == second.var()


def test_a_protein_that_often_runs_out():
    reactions = ["on + 2 P -> off; 0.01", "off -> on + 2 P; 0.2", "on -> on + P; 40", "P -> ; 1"]
    model = sw.Model(reactions, ["off", "on"])
    law = sw.lna.stationary(model, method="conditioned", duration=2e4, rng=1)
    assert sw.total_variation(law, sw.master.stationary(model)) < 0.025
