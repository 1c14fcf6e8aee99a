"""Curated models of BioModels (Malik-Sheriff and others, 2020), against libRoadRunner."""

import numpy as np
import pytest

import switchlib as sw

ENDS = {12: 100, 16: 24, 113: 1, 208: 100, 462: 1e-3, 507: 10, 573: 1000, 591: 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", ENDS)
def test_the_rate_equations_agree(number, outside_data):
    roadrunner = pytest.importorskip("roadrunner")
    file = outside_data / "biomodels" / f"BIOMD{number:010}.xml"
    found, peer, end = sw.read_sbml(file), roadrunner.RoadRunner(str(file)), ENDS[number]
    species, x0 = list(found.model.species), found.x0
    if number == 113:  # the file gives no amount, which the peer takes for 0
        x0 = x0 | {"W_star": 0}
    if number == 462:  # from its own start, the peer makes a negative number of dimers
        x0, end = dict.fromkeys(species, 50), 1e4
        for name in species:
            peer[name] = x0[name]
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-10, 1e-18
    peer.timeCourseSelections = species
    expected = np.array(peer.simulate(0, end, 5)) / found.volume
    path = sw.pdmp.simulate(found.model, np.linspace(0, end, 5), x0=x0)
    assert np.transpose([path[name] for name in species]) == pytest.approx(expected, 1e-4, 1e-9)
