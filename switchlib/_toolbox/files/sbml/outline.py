"""One pass over a file's XML, which does not recurse, before libSBML sees it.

It refuses what would crash libSBML, or what libSBML would misread without a word. It also lists the
parts of the model, so that `document` can tell whether any was lost in reading.
"""

from collections import defaultdict
from xml.parsers import expat

import libsbml

#: libSBML recurses once for each level of the XML and each term of a sum, and crashes at 10,000
#: levels or 200,000 terms. The curated files of BioModels have at most 57 levels and 970 parts.
_MAX_DEPTH = 300
#: The most parts that one formula may have, for the same reason.
MAX_PARTS = 10_000
#: Elements and attributes that have no bearing on the model.
_IGNORED = "notes", "annotation", "message", "metaid", "sboTerm", "name", "level", "version"
#: How the namespaces of Level 3 and of all its packages begin.
_PACKAGES = "http://www.sbml.org/sbml/level3/"


class Outline:
    """`lines` says where each element and attribute of the model occurs, by words that name it."""

    def __init__(self, text: str) -> None:
        self.lines: dict[str, list[int]] = defaultdict(list)
        self._open: list[str | None] = []  # the tags, with None where they have no bearing
        self._parts: list[int] = []  # how many so far, in each formula that is open
        self._prefixes: dict[str, str] = {}  # by namespace
        self._core = ""  # the namespace of SBML itself
        self._optional: set[str] = set()  # those of packages that do not change the model

        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartNamespaceDeclHandler = self._declare
        parser.StartElementHandler = self._enter
        parser.EndElementHandler = self._leave
        parser.CharacterDataHandler = self._read_text
        parser.EntityDeclHandler = self._refuse_entity
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"it is not SBML, or is cut short: as XML it has the fault '{error}'. "
                "If it is an archive, such as .omex or .gz, unpack it first."
            ) from None

    def _declare(self, prefix: str, namespace: str) -> None:
        self._prefixes[namespace] = prefix

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        namespace, tag = _split(name)
        self._parts = [count + 1 for count in self._parts]
        if tag == "math":
            self._parts.append(0)
        if len(self._open) == _MAX_DEPTH:
            raise ValueError(
                f"its XML is nested too deeply, past the limit of {_MAX_DEPTH} levels."
            )
        if self._parts and self._parts[0] > MAX_PARTS:
            raise ValueError(f"one of its formulas is past the limit of {MAX_PARTS} parts.")
        if not self._open:
            self._read_root(namespace, tag, attributes)
        elif self._open[-1] is None or tag in _IGNORED or namespace in self._optional:
            self._open.append(None)
            return
        elif not (tag.startswith("listOf") and tag.endswith("s")):  # an empty list says nothing
            self._refuse_packages([name, *attributes])
            self._record(tag, attributes)
        self._open.append(tag)

    def _record(self, tag: str, attributes: dict[str, str]) -> None:
        line = self._parser.CurrentLineNumber
        if self._open[-1] == "math":
            self.lines["a formula"].append(line)
        if self._parts:  # libSBML writes the rest of a formula in a form of its own
            return
        self.lines[f"<{tag}>"].append(line)
        for name, value in attributes.items():
            # libSBML need not write what is false by default, or belongs to another namespace.
            if " " not in name and name not in _IGNORED and value != "false":
                self.lines[f"{name}= in <{tag}>"].append(line)

    def _read_text(self, text: str) -> None:
        """libSBML reads a number as far as it can, and so takes 2,5 for 2."""
        if self._open[-1] == "cn" and text.strip():
            try:
                float(text)
            except ValueError:
                line = self._parser.CurrentLineNumber
                problem = f"{text.strip()!r:.60} is no number. Write it with a decimal point."
                raise ValueError(f"line {line} is not valid SBML: {problem}") from None

    def _leave(self, name: str) -> None:
        self._open.pop()
        _, tag = _split(name)
        if tag == "math":
            self._parts.pop()

    def _read_root(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        """A package that libSBML knows changes nothing until it is used."""
        if tag != "sbml":
            raise ValueError(f"it is XML, but not SBML: it begins with <{tag:.60}>, not <sbml>.")
        self._core = namespace
        for name, value in attributes.items():
            package, word = _split(name)
            if not package or word != "required":
                continue
            if value.strip() in ("false", "0"):
                self._optional.add(package)
            elif not libsbml.SBMLExtensionRegistry.isPackageEnabled(package):
                raise self._unsupported(package)

    def _refuse_packages(self, names: list[str]) -> None:
        for namespace, _ in map(_split, names):
            if namespace.startswith(_PACKAGES) and namespace not in (self._core, *self._optional):
                raise self._unsupported(namespace)

    def _unsupported(self, package: str) -> ValueError:
        return ValueError(
            f"it requires the SBML package {self._prefixes[package]!r:.60} ({package:.100}), which "
            "is not supported. Export it as core SBML; libSBML can flatten a model that uses comp."
        )

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise ValueError(f"it declares the XML entity {name!r:.60}, which SBML has no use for.")


def _split(name: str) -> tuple[str, str]:
    """The namespace, which may be empty, and the plain name. The parser joins them by a space."""
    namespace, _, plain = name.rpartition(" ")
    return namespace, plain
