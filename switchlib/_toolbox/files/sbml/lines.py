"""From jumps to the reaction lines, the definitions and the parameters of a `Model`."""

import math

import sympy

from switchlib._limits import limits
from switchlib._toolbox.files.sbml.document import within
from switchlib._toolbox.files.sbml.jumps import Jump
from switchlib._toolbox.files.sbml.mathml import CLOCK
from switchlib._toolbox.files.sbml.printing import TextPrinter, unused_name
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib.model import Model
from switchlib.model._errors import ModelError
from switchlib.model._network import TIME


class Lines:
    """The `jumps` as text.

    Attributes
    ----------
    reactions
        One line for each jump.
    names
        The model's name for each id of the file.
    """

    def __init__(self, symbols: Symbols, jumps: list[Jump]) -> None:
        self._symbols = symbols
        self.jumps = jumps
        self._used = set().union(*(jump.rate.free_symbols for jump in jumps))
        self._definitions: dict[str, str] = {}

        # Only two ids cannot be names: that of the system size, and that of the time if it is used.
        taken = {"omega", TIME, *symbols.elements}
        self.names = {name: name for name in taken}
        self.names["omega"] = unused_name("omega", taken)
        if CLOCK in self._used:
            self.names[TIME] = unused_name(TIME, taken)

        printer = TextPrinter({}, self._respell)
        self.reactions = []
        for number, jump in enumerate(jumps, 1):
            scheme = f"{self._side(jump, sign=-1)} -> {self._side(jump, sign=1)}; ".lstrip()
            rate = printer(jump.rate)
            if len(scheme + rate) > limits.expression:  # a definition may be longer than a line
                name = unused_name(f"rate{number}", taken)
                self._definitions[name] = rate
                rate = name
            self.reactions.append(scheme + rate)

    def _side(self, jump: Jump, sign: int) -> str:
        """The reactants for the sign −1, and the products for 1."""
        terms = []
        for name, change in jump.change.items():
            count = sign * change
            if count == 1:
                terms.append(self.names[name])
            elif count > 1:
                terms.append(f"{count} {self.names[name]}")
        return " + ".join(terms)

    def _respell(self, node: sympy.Expr, text: str) -> str | None:
        """Give an id its name. An expression that has an id in the file becomes a definition."""
        if node == CLOCK:
            return None
        if node.is_Atom:
            return self.names.get(text)
        if node not in self._symbols.titles:
            return None
        name = self.names[self._symbols.titles[node]]
        self._definitions[name] = text
        return name

    def model(self, omega: float) -> Model:
        symbols = self._symbols
        ids = {each.name for each in self._used - {CLOCK}}
        constants = ids - {*symbols.species, *symbols.environments}
        values = {name: symbols.value(name) for name in sorted(constants)}
        parameters = {}
        for name, value in values.items():
            if math.isnan(value):
                raise ValueError(f"it gives no value for {name!r}, which a rate needs.")
            parameters[self.names[name]] = value
        environments = [self.names[name] for name in symbols.environments]
        try:
            return Model(self.reactions, environments, parameters, omega, self._definitions)
        except ModelError as error:
            if error.part not in self.reactions:
                raise
            jump = self.jumps[self.reactions.index(error.part)]
            with within("reaction", jump.reaction):
                raise
