"""The deterministic cases of the SBML Test Suite (Keating and others), against `pdmp.simulate`."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import switchlib as sw

FOLDER = Path(os.environ.get("SWITCHLIB_DATA", ""), "semantic")
CASES = sorted(file.name[:5] for file in FOLDER.glob("*-sbml-*.xml"))
#: The suite's solution goes below zero in these, where a count stops.
BELOW_ZERO = "00201", "00279"


def compartment_sizes(file, species):
    """Those of each species' compartment, as libRoadRunner has them."""
    import libsbml

    roadrunner = pytest.importorskip("roadrunner")
    document, peer = libsbml.readSBMLFromFile(str(file)), roadrunner.RoadRunner(str(file))
    return {name: peer[document.getModel().getSpecies(name).getCompartment()] for name in species}


@pytest.mark.filterwarnings("ignore:.*(Give omega=|stop at zero)")
@pytest.mark.parametrize("case", CASES or ["none"])
def test_the_amounts_are_the_suite_s(case, outside_data):
    [file] = FOLDER.glob(f"{case}-sbml-*.xml")
    settings = dict(re.findall(r"(\w+): *(.*)", (FOLDER / f"{case}-settings.txt").read_text()))
    table = pd.read_csv(FOLDER / f"{case}-results.csv").rename(columns=str.strip)
    found = sw.read_sbml(file)
    path = sw.pdmp.simulate(found.model, table.iloc[:, 0], x0=found.x0)
    species = [name for name in found.model.species if name in table.columns[1:]]
    diluted = set(species) & set(re.findall(r"\w+", settings["concentration"]))
    sizes = compartment_sizes(file, diluted) if diluted else {}
    ours = np.transpose([path[name] * found.volume / sizes.get(name, 1) for name in species])
    expected = table[species].to_numpy()
    rows = np.logical_and.accumulate((expected >= 0).all(axis=1)) if case in BELOW_ZERO else ...
    assert species and ours.min() >= 0
    tolerances = float(settings["relative"]), float(settings["absolute"])
    np.testing.assert_allclose(ours[rows], expected[rows], *tolerances)
