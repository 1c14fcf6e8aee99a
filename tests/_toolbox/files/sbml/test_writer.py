import re

import libsbml
import numpy as np
import pytest
from pytest import approx

import switchlib as sw

PAPER = {name: getattr(sw.paper, name)() for name in ("linear", "dimer", "feedback", "multistable")}
AWKWARD = sw.Model(
    [
        "-> 2 λ; time*(up + down/3)*fade + max(0, min(1, λ - cell))",
        "2 λ -> λ; λ^2/(λ + a + pi)",
        "λ + up -> down; log2(2 + a)*λ",
        "down -> up; abs(V)",
        "-> a; step(λ - 1.2)*sqrt(λ - 1.2) + floor(cell + 0.5)*exp(V)",
        "a -> ; a/(a + λ) + a",
    ],
    ["up", "down"],
    {"time": 3, "cell": 0.7, "V": -0.5, "reaction1": 2},
    omega=2.5,
    definitions={"fade": "1/(1 + log(reaction1))"},
)


@pytest.fixture(params=[*PAPER, "awkward"])
def written(request, tmp_path):
    model = PAPER.get(request.param, AWKWARD)
    sw.write_sbml(model, file := tmp_path / "model.xml", x0=0.4, environment0=1)
    return model, file


def test_libsbml_finds_no_error(written):
    document = libsbml.readSBMLFromFile(str(written[1]))
    faults = map(document.getError, range(document.checkConsistency()))
    assert document.getLevel() == 3
    assert [f.getMessage() for f in faults if not (f.isWarning() and "nit" in f.getMessage())] == []


def test_reading_gives_the_model_back(written):
    model, file = written
    start = dict.fromkeys(model.species, 0.4)
    assert sw.read_sbml(file) == (model, start, model.environments[1], model.omega)
    assert sw.read_sbml(file, omega=9).model == model.replace(omega=9)


@pytest.mark.filterwarnings("error")
def test_the_laws_alone_give_the_same_process(written):
    model, file = written
    file.write_text(re.sub("<annotation>.*</annotation>", "", file.read_text(), flags=re.DOTALL))
    found = sw.read_sbml(file, environments=model.environments)
    assert (found.model.omega, found.environment0) == (model.omega, model.environments[1])
    laws = [sw.master.stationary(each) for each in (model, found.model)]
    for index in range(len(model.species)):
        one, other = (law.marginal(law.species[index]) for law in laws)
        n = one.likely_counts()
        assert other.pmf(n, 0) == approx(one.pmf(n, 0), rel=1e-9)


def test_an_edit_outweighs_the_annotation(tmp_path):
    sw.write_sbml(sw.paper.linear(), file := tmp_path / "model.xml", x0=1)
    file.write_text(file.read_text().replace('name="d" value="1"', 'name="d" value="4"'))
    assert sw.master.stationary(sw.load_model(file)).mean() == approx(1 / 4)
    assert sw.load_model(file).environments == ("G0", "G1")
    file.write_text(re.sub(r'(?<=["> ])G1(?=[" ] ?[</a-z])', "Gon", file.read_text()))
    with pytest.warns(UserWarning, match="Give environments=.*G0, G1"):
        assert sw.load_model(file).environments == ()
    file.write_text(file.read_text().replace("reactions", "?"))
    with pytest.raises(ValueError, match=r"annotation .* is damaged"):
        sw.load_model(file)


def test_an_annotation_with_an_environment_that_does_not_exist_is_damaged(tmp_path):
    sw.write_sbml(sw.Model(["-> A; 1"]), file := tmp_path / "model.xml", x0=1)
    file.write_text(re.sub(r"(environment0[^:]*: )0", r"\g<1>1", file.read_text()))
    with pytest.raises(ValueError, match=r"annotation .* is damaged"):
        sw.read_sbml(file)


def test_a_bad_start_leaves_the_file_alone(tmp_path):
    (file := tmp_path / "model.xml").write_text("earlier work")
    with pytest.raises(ValueError, match="no environment 'G2'"):
        sw.write_sbml(sw.paper.linear(), file, x0=1, environment0="G2")
    assert file.read_text() == "earlier work"


def test_libroadrunner_simulates_the_same_process(written):
    roadrunner = pytest.importorskip("roadrunner")
    (model, file), runs = written, 400
    peer = roadrunner.RoadRunner(str(file))
    peer.setIntegrator("gillespie")
    peer.integrator.seed, peer.integrator.variable_step_size = 1, False
    peer.timeCourseSelections = peer.model.getFloatingSpeciesIds()[:1]
    ends = np.array([(peer.reset(), peer.simulate(0, 1, 2)[-1, 0])[1] for _ in range(runs)])

    def score(model):
        law = sw.master.evolve(model, [1], x0=0.4, environment0=1)[0].marginal(model.species[0])
        return abs(ends.mean() / model.omega - law.mean()) / law.std() * runs**0.5

    birth = next(name for name in model.parameters if name in ("b1", "c1_1", "time"))
    assert score(model) < 4 < score(model.replace(**{birth: 1.5 * model.parameters[birth]}))


@pytest.mark.filterwarnings("error")
def test_bursts_and_groups(tmp_path):
    switches = ["a0 -> a1; 1", "a1 -> a0; A", "b0 -> b1 + geometric(1/2) A; 2", "b1 -> b0; 1"]
    lines = [*switches, "-> geometric(size) A; a1 + b1", "A -> ; 1"]
    model = sw.Model(lines, [["a0", "a1"], ["b0", "b1"]], {"size": 0.7}, omega=2)
    sw.write_sbml(model, file := tmp_path / "model.xml", x0=1, environment0=["b1", "a0"])
    assert sw.read_sbml(file) == (model, {"A": 1}, "a0+b1", 2)
    assert sw.read_sbml(file, parameters={"size": 9}).model == model.replace(size=9)
    document = libsbml.readSBMLFromFile(str(file))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0

    # Once edited, the file has only its laws to go by.
    file.write_text(file.read_text().replace('name="size" value="0.7"', 'name="size" value="0.6"'))
    edited = sw.read_sbml(file)
    assert edited.environment0 == "a0_b1"
    laws = [sw.master.stationary(each) for each in (edited.model, model.replace(size=0.6))]
    assert sw.total_variation(*laws) < 1e-12
    with pytest.raises(ValueError, match="takes one group"):
        sw.read_sbml(file, environments=model.environments)
