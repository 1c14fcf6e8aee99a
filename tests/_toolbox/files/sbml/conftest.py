import re

import libsbml
import pytest

import switchlib as sw


def mathml(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text.partition("?>")[2]


@pytest.fixture
def sbml_file(tmp_path):
    """Writes Level 3 from lines such as ``A <-> 2 B; k*A - B``, whose ids are r1, r2, ...

    A species is its amount, or the attributes that differ from those of an amount in ``cell``.
    `extra` is more XML for the model, in which ``{{…}}`` is a formula.
    """

    def write(lines, species, parameters=(), sizes=None, extra="", units="item", attributes=""):
        def listing(tag, rows):
            rows = [" ".join(f'{k}="{v}"' for k, v in row.items() if v is not None) for row in rows]
            return "".join(f"<{tag} {row}/>" for row in rows)

        def side(tag, text):
            terms = re.findall(r"(?:([\d.]+) )?([A-Za-z_]\w*)", text)
            rows = [{"species": s, "stoichiometry": n or 1, "constant": "true"} for n, s in terms]
            return f"<{tag}>{listing('speciesReference', rows)}</{tag}>" if rows else ""

        reactions = ""
        for index, line in enumerate(lines, 1):
            left, arrow, right, law, local = re.fullmatch(
                r"(.*?)(<?)->(.*?);([^;]*);?(.*)", line
            ).groups()
            rows = [{"id": n, "value": v} for n, v in re.findall(r"(\w+) = (\S+)", local)]
            local = (
                f"<listOfLocalParameters>{listing('localParameter', rows)}</listOfLocalParameters>"
            )
            reactions += (
                f'<reaction id="r{index}" reversible="{str(bool(arrow)).lower()}">'
                f"{side('listOfReactants', left)}{side('listOfProducts', right)}"
                f"<kineticLaw>{mathml(law)}{local}</kineticLaw></reaction>"
            )
        plain = {"compartment": "cell", "hasOnlySubstanceUnits": "true"}
        plain |= {"boundaryCondition": "false", "constant": "false"}
        lists = {
            "compartment": [
                {"id": name, "size": size, "constant": "true"}
                for name, size in (sizes or {"cell": 1}).items()
            ],
            "species": [
                {"id": name, **plain, **(own if isinstance(own, dict) else {"initialAmount": own})}
                for name, own in species.items()
            ],
            "parameter": [
                {"id": name, "value": value, "constant": "false"}
                for name, value in dict(parameters).items()
            ],
        }
        compartments, amounts, values = map(listing, lists, lists.values())
        (file := tmp_path / "model.xml").write_text(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
            f'<model substanceUnits="{units}" {attributes}>'
            f"<listOfCompartments>{compartments}</listOfCompartments>"
            f"<listOfSpecies>{amounts}</listOfSpecies><listOfParameters>{values}</listOfParameters>"
            f"<listOfReactions>{reactions}</listOfReactions>"
            + re.sub(r"\{\{(.*?)\}\}", lambda found: mathml(found[1]), extra)
            + "</model></sbml>"
        )
        return file

    return write


@pytest.fixture
def read(sbml_file):
    def read(*arguments, omega=None, environments=(), **keywords):
        file = sbml_file(*arguments, **keywords)
        return sw.read_sbml(file, omega=omega, environments=environments)

    return read
