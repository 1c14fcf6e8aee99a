"""How many molecules a file's amounts stand for."""

from collections import Counter
from typing import Any

import libsbml

from switchlib._toolbox.files.sbml.document import listed

_AVOGADRO = 6.02214076e23
#: The molecules in each of SBML's basic units that counts them.
_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": _AVOGADRO, "avogadro": _AVOGADRO}


def molecules_in(model: Any, units: str) -> float | None:
    """The molecules in one of these units, or None if they measure something else.

    A file defines a unit as a product, whose factors are multiplier × 10^scale × a basic unit.
    """
    units = units or model.getSubstanceUnits() or "substance"
    definition = model.getUnitDefinition(units)
    if definition is None:
        if units == "substance":  # this is a mole in Level 2, and Level 3 leaves it open
            return _AVOGADRO if model.getLevel() == 2 else 1.0
        return _MOLECULES.get(units)
    molecules = 1.0
    for unit in definition.getListOfUnits():
        basic = _MOLECULES.get(libsbml.UnitKind_toString(unit.getKind()))
        if basic is None or (unit.isSetExponent() and unit.getExponentAsDouble() != 1):
            return None
        multiplier = unit.getMultiplier() if unit.isSetMultiplier() else 1
        scale = unit.getScale() if unit.isSetScale() else 0
        molecules *= basic * multiplier * float(f"1e{scale}")
    return molecules


def molecules_in_an_amount(
    model: Any, species: list[Any], *, omega_given: bool
) -> tuple[float, list[str]]:
    """The molecules in the unit that most of these species have, and any remarks for the user."""
    units = Counter(each.getSubstanceUnits() for each in species)
    if not units:
        return 1.0, []
    sizes = [molecules_in(model, name) for name, _ in units.most_common()]
    named = listed([name or "the model's own" for name in units])
    remarks = []
    if len(set(sizes)) > 1:
        if any(each.isSetConversionFactor() for each in [model, *species]):
            raise ValueError(
                f"it converts between species in different units of amount ({named}), and "
                "here one omega counts them all. Give every species the same unit."
            )
        remarks.append(
            f"One omega counts all species, so give them the same unit of amount: {named}."
        )
    elif None in sizes and not omega_given:
        remarks.append(f"Give omega=, since this unit counts no molecules: {named}.")
    return sizes[0] or 1.0, remarks
