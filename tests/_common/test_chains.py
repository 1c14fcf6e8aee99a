import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx
from scipy import linalg


@settings(max_examples=200)
@given(arrays(float, (4, 4), elements=st.sampled_from([0, 0, 0.5, 3]), fill=st.nothing()))
def test_the_law_spans_the_null_space_of_the_generator(rates):
    null = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)
    law = chains.stationary_law(rates)
    assert len(chains.closed_classes(rates)) == null.shape[1]
    if null.shape[1] == 1:
        assert law == approx(null[:, 0] / null.sum(), abs=1e-12)
    else:
        assert np.isnan(law).all()


def test_rare_states_keep_their_digits():
    rates = np.array([[0, 1e-100, 0], [1, 0, 1e-100], [0, 1, 0]])
    assert chains.stationary_law(rates) == approx([1, 1e-100, 1e-200], rel=1e-14, abs=0)
