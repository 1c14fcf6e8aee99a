"""The Python in the README and the guide runs, and the commands on every page would."""

import re
import shlex
import shutil
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import pytest
from markdown_it import MarkdownIt
from nbformat.v4 import new_code_cell, new_notebook
from papermill.cli import papermill

import switchlib as sw
from switchlib.__main__ import main
from switchlib._saving import write_tree
from switchlib._toolbox.commands.fit import parse_setting, telegraph
from switchlib._toolbox.execution.notebook import find_notebooks, read_notebook, to_bytes
from switchlib._toolbox.sweep.plan import Planner
from switchlib._toolbox.sweep.run import plan_sweep

ROOT = Path(__file__).parents[2]
BOOK = ROOT / "book"
GUIDE = [ROOT / "README.md", *sorted(BOOK.glob("guide/*.md"))]
PAGES = [ROOT / "README.md", *sorted(BOOK.rglob("*.md")), *find_notebooks(BOOK)]
# The reader must see why a block is left out, so the mark is in the paragraph above it.
UNTESTED = "has not been tested"


def markdown(page):
    if page.suffix == ".md":
        return page.read_text(encoding="utf-8")
    return "\n\n".join(c.source for c in read_notebook(page).cells if c.cell_type == "markdown")


def code_in(text):
    """Each piece of code, with its language (None within a sentence) and the paragraph above."""
    above = ""
    for token in MarkdownIt().enable("table").parse(text):
        if token.type == "inline":
            above = " ".join(token.content.split())
            yield from ((c.content, None, "") for c in token.children if c.type == "code_inline")
        elif token.type == "fence":
            language = re.sub(r"^\{code(-block)?\}\s*", "", token.info.strip())
            if language.startswith("{"):  # a directive, such as a note, may hold code of its own
                yield from code_in(token.content)
            else:
                yield token.content, language, above
            above = ""


def python_in(text):
    blocks = [(code, above) for code, kind, above in code_in(text) if kind in ("python", "py")]
    for code, _ in blocks:
        compile(code, "example", "exec")
    return [code for code, above in blocks if UNTESTED not in above]


def commands_in(text):
    """Each command, and whether it stands in a block and so must be complete."""
    return [
        (line.strip().removeprefix("$ "), language is not None)
        for code, language, _ in code_in(text)
        if language in (None, "", "sh", "bash", "shell", "console")
        for line in code.replace("\\\n", " ").splitlines()
        if re.match(r"\s*(\$ )?(switchlib|papermill) ", line)
    ]


def readers_files():
    """The book's models, and stand-ins for the data that the guide asks the reader to bring."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(40 * rng.beta(0.5, 1, 300))
    texts = {
        "counts.csv": "".join(f"{entry}\n" for entry in ["Nanog", *counts]),
        "histogram.txt": "5 0\n9 1\n4 2\n",  # a histogram in either order of the columns
    }
    models = {f"book/models/{path.name}": path.read_bytes() for path in BOOK.glob("models/*.*ml")}
    return models | {name: text.encode() for name, text in texts.items()}


def problems_with(run_notebook, blocks, folder):
    """Run the blocks in order as the cells of a notebook. A warning is a problem too."""
    tags = [["parameters"] * ('Tag this cell "parameters"' in code) for code in blocks]
    cells = [new_code_cell(c, metadata={"tags": t}) for c, t in zip(blocks, tags, strict=True)]
    (source := folder / "page.ipynb").write_bytes(to_bytes(new_notebook(cells=cells)))
    write_tree(folder, readers_files())
    outcome = run_notebook(source, {})
    return "\n".join(map("\n".join, outcome.problems))


def check_command(line, complete=True):
    """Raise what the command would raise before it began to compute."""
    program, *words = shlex.split(line, comments=True)
    command = papermill if program == "papermill" else main
    if command is main and words[0] in main.commands:
        command = main.commands[words.pop(0)]
    elif command is main and not words[0].startswith("-"):
        raise click.UsageError(f"No such command: {words[0]}")
    with suppress(click.exceptions.Exit, *([] if complete else [click.MissingParameter])):
        command.make_context(program, list(words))
    given = command.make_context(program, words, resilient_parsing=True).params
    for name in re.findall(r"(?<![\w/.-])\w+\.(?:yaml|csv)\b", line):  # the reader's own files
        shutil.copy(BOOK / "models/self_repression.yaml", name)

    if command is papermill:
        found = list(Path().glob(given["notebook_path"]))
        if len(found) != 1:
            raise ValueError(f"{given['notebook_path']} names {len(found)} notebooks")
        values = dict([*(given["parameters"] or ()), *(given["parameters_raw"] or ())])
        values.pop("output_dir", None)
        plans = [Planner(found[0].resolve(), 1, None).plan(values)]
    elif command.name == "sweep" and given["notebook"]:
        plans = plan_sweep(
            given["notebook"], given["vary"] or (), given["fix"] or (), None, 1, None
        )
    else:
        plans = []
    if reasons := [plan.impossible for plan in plans if plan.impossible]:
        raise ValueError(reasons[0])
    if command.name == "fit":
        model = sw.load_model(given["model_file"]) if given["model_file"] else telegraph()
        free = ",".join(given["free"] or ()).replace(",", " ").split()
        model.replace(**dict.fromkeys(free, 1) | dict(map(parse_setting, given["settings"] or ())))


@pytest.fixture
def beside_the_book(tmp_path, monkeypatch):
    shutil.copytree(BOOK, tmp_path / "book")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in GUIDE if python_in(markdown(page))], ids=lambda page: page.stem
)
def test_the_python_on_a_page_runs_in_order(run_notebook, page, tmp_path):
    problems = problems_with(run_notebook, python_in(markdown(page)), tmp_path)
    assert not problems, problems


def test_only_a_block_that_is_marked_for_the_reader_is_left_out():
    text = f"This {UNTESTED}.\n\n```python\na\n```\n\n```python\nb\n```\n\n"
    text += "````{note}\n```{code-block} python\nc\n```\n````\n"
    assert python_in(text) == ["b\n", "c\n"]


def test_every_command_names_real_notebooks_flags_and_parameters(beside_the_book):
    commands = {command: page for page in PAGES for command in commands_in(markdown(page))}
    assert len(commands) > 20
    faults = []
    for (line, complete), page in commands.items():
        try:
            check_command(line, complete)
        except (ValueError, click.UsageError) as error:
            faults.append(f"{page.relative_to(ROOT)}: {line}\n    {error}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("papermill book/figures/fig77_*.ipynb out.ipynb", "fig77"),
        ("papermill book/figures/fig07_*.ipynb out.ipynb -p omgea 5", "omgea"),
        ("papermill book/figures/fig07_*.ipynb out.ipynb -p omega -5", "greater than 0"),
        ("papermill book/beyond/your_model.ipynb o.ipynb -p model_file book/no.yaml", "no.yaml"),
        ("switchlib biuld", "biuld"),
        ("switchlib build --fast", "--fast"),
        ("switchlib sweep fig07 --vary omega=1,2", "out"),
        ("switchlib sweep fig07 --vary k_on=1,2 --out runs", "k_on"),
        ("switchlib fit counts.csv --free on,of", "'of'"),
    ],
)
def test_a_wrong_command_is_noticed(beside_the_book, line, fault):
    with pytest.raises((ValueError, click.UsageError), match=fault):
        check_command(line)
