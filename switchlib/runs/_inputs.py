"""The files that a notebook's code names as inputs, so that they can go with it and be watched.

They are part of a run's identity, which must be known before it runs, so they are told from the
code alone. A path is taken apart into its *pieces*: the strings and variables that it is built
from. A piece belongs to an output if it reaches a call that writes, such as ``open(path, "w")`` or
``savefig``, and has no other use but to read back what was surely written. Any use that is not
understood counts as reading, so in doubt a file stays an input, which costs a rerun at worst.
"""

import ast
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from switchlib.runs._files import SWEEP_MANIFEST
from switchlib.runs._parameters import parse_cell

_MAX_FILES, _MAX_BYTES = 2000, 200e6  # for one folder or pattern, which may match by accident
_SHORT_STRING = re.compile(r"""(["'])([^"'\n]{1,250})\1""")  # a file's name is no longer
# The library has its own fingerprint, and "output" is where runs by hand leave their results.
_NEVER_INPUTS = ("switchlib", "output")


class Mentions(NamedTuple):
    """The paths that some code names, by what it does with them."""

    read: set[str]  # the paths and patterns that the code may read
    written: set[str]  # files that it writes, which those patterns may match too
    output_variables: set[str]  # the variables that only say where it writes


def scan(cells: Sequence[str]) -> Mentions:
    """Take each short string and imported module for a path, unless it is only written to."""
    outputs = _find_outputs(cells)
    paths = {path for cell in cells for path in (*_strings(cell), *_modules(cell))}
    paths -= {_as_pattern(piece.text) for piece in outputs.pieces if not piece.is_variable}
    return Mentions(
        {path for path in paths if path.partition("/")[0] not in _NEVER_INPUTS},
        {posixpath.normpath(path) for path in outputs.paths},
        {piece.text for piece in outputs.pieces if piece.is_variable},
    )


def _strings(code: str) -> list[str]:
    strings = (match[2] for match in _SHORT_STRING.finditer(code))
    # f"data/{name}.csv" stands for data/*.csv, but f"{name}.png" could be almost any file.
    return [_as_pattern(text) for text in strings if not text.startswith("{")]


def _as_pattern(text: str) -> str:
    return re.sub(r"\{.*?\}", "*", text)


def _modules(code: str) -> Iterator[str]:
    """Each file that an import or a ``%run`` could load."""
    yield from re.findall(r"(?m)^%run +(\S+)", code)
    for node in ast.walk(parse_cell(code)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            package = getattr(node, "module", None) or ""
            for alias in node.names:
                parts = f"{package}.{alias.name}".strip(".").split(".")
                for depth in range(1, len(parts) + 1):
                    stem = "/".join(parts[:depth])
                    yield from (f"{stem}.py", f"{stem}/__init__.py")


def read_mentioned(paths: Iterable[str], folders: Sequence[Path]) -> dict[str, bytes]:
    """Read what relative `paths` name in the first of `folders` to have it, following imports."""
    files: dict[str, bytes] = {}
    waiting = list(paths)
    while waiting:
        mention = os.path.normpath(waiting.pop())
        if Path(mention).is_absolute() or not re.search(r"\w", mention):
            continue
        with suppress(OSError, ValueError):  # most strings are not paths at all
            for name, path in _matches(mention, folders).items():
                if name in files:
                    continue
                files[name] = path.read_bytes()
                if name.endswith(".py"):
                    for inner in scan([files[name].decode()]).read:
                        waiting += [inner, str(Path(name).parent / inner)]
    return files


def _matches(mention: str, folders: Sequence[Path]) -> dict[str, Path]:
    for folder in folders:
        if (folder / mention).is_file():
            return {Path(mention).as_posix(): folder / mention}
        tops = folder.glob(mention) if "*" in mention else [folder / mention]
        found = list(islice((path for top in tops for path in _within(top)), _MAX_FILES))
        if 0 < len(found) < _MAX_FILES and sum(p.stat().st_size for p in found) < _MAX_BYTES:
            return {path.relative_to(folder).as_posix(): path for path in found}
    return {}


def _within(path: Path) -> Iterator[Path]:
    """The files at or under `path`, but for hidden ones and the results of sweeps."""
    if path.name.startswith((".", "__pycache__")) or (path / SWEEP_MANIFEST).exists():
        return
    is_summary = path.stem in ("results", "results-new") and path.with_name(SWEEP_MANIFEST).exists()
    if path.is_dir():
        for inner in path.iterdir():
            yield from _within(inner)
    elif path.is_file() and not is_summary:
        yield path


# Files that are only written ----------------------------------------------------------------------


_WRITES_ARGUMENT = re.compile(
    r"save(fig|txt|z|z_compressed|mat)?|im(save|write)|tofile|write_(csv|html|image)"
    r"|to_(csv|excel|feather|html|json|latex|netcdf|parquet|pickle)"
)
_WRITES_ITSELF = ("write_text", "write_bytes")
_OPENS = ("open", "File", "ZipFile")
_READS_NOTHING = ("print", "mkdir", "makedirs")
_BUILDS_PATH = ("Path", "str", "join", "joinpath", "with_suffix", "with_name", "format")
_MAY_BE_SKIPPED = (ast.If, ast.For, ast.While, ast.Try, ast.Match, ast.FunctionDef, ast.Lambda)


class Piece(NamedTuple):
    """One of the strings or variables that a path is built from."""

    text: str  # a variable's name, or a string with * for each field of an f-string
    is_variable: bool = False


class WrittenPaths(NamedTuple):
    """What a notebook's code writes to."""

    pieces: set[Piece]  # those that are used only to name outputs
    paths: set[str]  # the strings among them that are a whole path


def _find_outputs(cells: Iterable[str]) -> WrittenPaths:
    """What these cells write, when they are run in order."""
    uses = _Uses()
    for cell in cells:
        uses.visit(parse_cell(cell))
    pieces = uses.with_contents(uses.written) - uses.with_contents(uses.read)
    whole = pieces - uses.with_contents(uses.joined)
    return WrittenPaths(pieces, {piece.text for piece in whole if not piece.is_variable})


class _Uses(ast.NodeVisitor):
    def __init__(self) -> None:
        self.written: set[Piece] = set()
        self.read: set[Piece] = set()
        self.joined: set[Piece] = set()  # those that are only part of a path
        self._contents: dict[Piece, set[Piece]] = defaultdict(set)  # of each variable
        self._replaced: set[tuple[Piece, ...]] = set()  # paths that can be read back
        self._conditions = 0  # how many of the enclosing statements may be skipped

    def with_contents(self, pieces: set[Piece]) -> set[Piece]:
        """`pieces`, and all that the variables among them ever hold."""
        wider = pieces.union(*(self._contents[piece] for piece in pieces))
        return pieces if wider == pieces else self.with_contents(wider)

    def visit(self, node: ast.AST) -> None:
        if (path := _pieces(node)) is None:
            skippable = isinstance(node, _MAY_BE_SKIPPED)
            self._conditions += skippable
            super().visit(node)
            self._conditions -= skippable
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            self._replaced = {each for each in self._replaced if path[0] not in each}
        elif path not in self._replaced:
            self.read.update(path)

    def visit_Assign(self, node: ast.Assign | ast.AnnAssign) -> None:
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        path = _pieces(node.value)
        if path is None or not all(isinstance(target, ast.Name) for target in targets):
            self.generic_visit(node)
            return
        self.joined.update(path if len(path) > 1 else ())
        for target in targets:
            self._contents[Piece(ast.unparse(target), is_variable=True)].update(path)
            self.visit(target)

    visit_AnnAssign = visit_Assign

    def visit_Call(self, node: ast.Call) -> None:
        target, mode = _destination(node)
        operands = [*(_owner(node) or [node.func]), *node.args, *(k.value for k in node.keywords)]
        for operand in operands:
            harmless = operand is target or _name(node) in _READS_NOTHING
            if not harmless or _pieces(operand) is None:
                self.visit(operand)
        if path := _pieces(target):
            self.written.update(path)
            self.joined.update(path if len(path) > 1 else ())
            if mode != "a" and not self._conditions:
                self._replaced.add(path)


def _destination(call: ast.Call) -> tuple[ast.expr | None, str]:
    """The path that a call writes to, if any, and "w" if it replaces the file or "a" if it adds."""
    name, first, owner = _name(call), next(iter(call.args), None), next(iter(_owner(call)), None)
    modes = [keyword.value for keyword in call.keywords if keyword.arg == "mode"]
    if name in _WRITES_ITSELF:
        return owner, "w"
    if _WRITES_ARGUMENT.fullmatch(name):
        return first, (_writing_mode(modes[0]) or "a") if modes else "w"
    if name in _OPENS:
        for given in [*modes, *call.args[:2]]:
            if mode := _writing_mode(given):
                # Either path.open("w") or open(path, "w").
                return (owner if first in (None, given) else first), mode
    return None, ""


def _writing_mode(node: ast.expr) -> str:
    text = str(node.value) if isinstance(node, ast.Constant) else ""
    return text[0] if re.fullmatch(r"w[bt+]*|a[bt]?", text) else ""


def _pieces(node: ast.AST | None) -> tuple[Piece, ...] | None:
    """The pieces of an expression that could be a path, and None for any other."""
    own: tuple[Piece, ...] = ()
    match node:
        case ast.Constant(value=str(text)):
            return (Piece(text),)
        case ast.Name(id=name):
            return (Piece(name, is_variable=True),)
        case ast.JoinedStr(values=values):
            texts = (str(v.value) if isinstance(v, ast.Constant) else "*" for v in values)
            own = (Piece("".join(texts)),)
            parts = [value.value for value in values if isinstance(value, ast.FormattedValue)]
        case ast.BinOp(op=ast.Div() | ast.Add()):
            parts = [node.left, node.right]
        case ast.Call(keywords=[]) if _name(node) in _BUILDS_PATH:
            owners = [o for o in _owner(node) if ast.unparse(o) not in ("os.path", "pathlib")]
            parts = [*owners, *node.args]
        case _:
            return None
    for inner in map(_pieces, parts):
        if inner is None:
            return None
        own += inner
    return own


def _name(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


def _owner(call: ast.Call) -> list[ast.expr]:
    """The object whose method is called, if any."""
    return [call.func.value] if isinstance(call.func, ast.Attribute) else []
