"""Parts of a file, for the `extra` of the fixture `sbml_file`."""


def rules(**formulas):
    rows = (
        f'<assignmentRule variable="{n}">{{{{{f}}}}}</assignmentRule>' for n, f in formulas.items()
    )
    return f"<listOfRules>{''.join(rows)}</listOfRules>"


def assignments(**formulas):
    rows = (
        f'<initialAssignment symbol="{n}">{{{{{f}}}}}</initialAssignment>'
        for n, f in formulas.items()
    )
    return f"<listOfInitialAssignments>{''.join(rows)}</listOfInitialAssignments>"


def functions(**formulas):
    rows = (
        f'<functionDefinition id="{n}">{{{{{f}}}}}</functionDefinition>'
        for n, f in formulas.items()
    )
    return f"<listOfFunctionDefinitions>{''.join(rows)}</listOfFunctionDefinitions>"
