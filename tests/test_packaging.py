"""The descriptions of the package agree with each other and with the code."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

import switchlib

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PINS = [
    line.split("==")
    for line in (ROOT / "constraints.txt").read_text().splitlines()
    if not line.startswith("#")
]
RUNTIME = [Requirement(line) for line in PROJECT["dependencies"]]
OPTIONAL = [
    Requirement(line)
    for extra in PROJECT["optional-dependencies"].values()
    for line in extra
    if not line.startswith("switchlib")
]


def python(*arguments, cwd):
    return subprocess.check_output([sys.executable, *arguments], cwd=cwd, text=True)


def test_the_pins_are_names_and_versions_only():
    for name, version in PINS:
        assert re.fullmatch(r"[a-z0-9-]+", name)
        assert re.fullmatch(r"\d[\w.]*", version)


def test_every_requirement_has_a_pin_that_satisfies_it():
    pins = dict(PINS)
    for requirement in RUNTIME + OPTIONAL:
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_the_pins_install_on_the_oldest_python_that_we_name():
    # Only an installed pin can tell what it needs, and `make` installs all but those of `bench`.
    (oldest,) = (bound.version for bound in SpecifierSet(PROJECT["requires-python"]))
    installed = {(canonicalize_name(d.name), d.version): d for d in metadata.distributions()}
    needs = {
        name: SpecifierSet(installed[name, version].metadata.get("Requires-Python", ""))
        for name, version in PINS
        if (name, version) in installed
    }
    if not needs:
        pytest.skip("none of the pinned versions is installed")
    assert {name: need for name, need in needs.items() if oldest not in need} == {}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [("switchlib", ["dask", "sbml"]), ("tests", PROJECT["optional-dependencies"])],
)
def test_the_code_imports_only_what_is_declared(folder, extras):
    imported, sources = set(), list((ROOT / folder).rglob("*.py"))
    for source in sources:
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = metadata.packages_distributions()
    optional = [Requirement(line) for e in extras for line in PROJECT["optional-dependencies"][e]]
    declared = {canonicalize_name(requirement.name) for requirement in RUNTIME + optional}
    for module in imported - sys.stdlib_module_names - {"switchlib", *(s.stem for s in sources)}:
        assert declared & set(map(canonicalize_name, providers.get(module, [module]))), module


def test_only_the_bench_extra_brings_the_other_simulators():
    lists = {"runtime": PROJECT["dependencies"], **PROJECT["optional-dependencies"]}
    found = [name for name, lines in lists.items() if re.search("rebop|gillespy|bench", str(lines))]
    assert found == ["bench"]


def test_importing_the_library_leaves_out_the_heavy_packages(tmp_path):
    loaded = python("-c", "import sys, switchlib; print(*sys.modules)", cwd=tmp_path).split()
    assert "switchlib" in loaded
    assert {"matplotlib", "pandas", "papermill", "jupyter_book"}.isdisjoint(loaded)


def test_the_conda_environment_has_the_requirements_of_the_package_and_its_tests():
    def versions(lines):
        requirements = (
            Requirement(line.replace("matplotlib-base", "matplotlib")) for line in lines
        )
        return {canonicalize_name(each.name): each.specifier for each in requirements}

    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, *conda, pip, from_pip = environment["dependencies"]
    *lacking, itself = from_pip["pip"]
    extras = PROJECT["optional-dependencies"]
    wanted = [*PROJECT["dependencies"], *extras["dask"], *extras["sbml"], *extras["test"]]
    wanted.remove("switchlib[dask,sbml]")
    assert versions([*conda, *lacking]) == versions(wanted)
    assert (pip, itself, [*versions(lacking)]) == (
        "pip",
        "--editable .",
        ["sphinx-mathjax-offline"],
    )
    assert environment["channels"] == ["conda-forge"]
    # Binder ignores a range such as python>=3.11, and falls back on a Python that is too old.
    assert re.fullmatch(r"python=(\d+\.\d+)", python)[1] in SpecifierSet(PROJECT["requires-python"])


def test_the_workflow_publishes_what_ci_built_with_its_own_address():
    jobs = yaml.safe_load((ROOT / ".github/workflows/book.yml").read_text())["jobs"]
    *_, ci, upload = jobs["build"]["steps"]
    assert os.access(ROOT / ci["run"], os.X_OK)
    assert "github.repository" in ci["env"]["SWITCHLIB_REPOSITORY"]
    assert upload["with"]["path"] == "_build/html"
    assert jobs["deploy"]["needs"] == "build"


def test_a_folder_named_conda_in_the_environment_is_not_taken_for_the_program(tmp_path):
    environment = os.environ | {"CONDA": str(tmp_path)}
    command = ["make", "--dry-run", "test-conda"]
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    shown = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert re.search(r'"\S*(conda|mamba)" env create', shown)
    assert str(tmp_path) not in shown


def test_the_citation_agrees_with_the_package_and_the_bibliography():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    for key in ("authors", "license"):
        assert citation[key] == PROJECT[key]
    assert citation["version"] == switchlib.__version__
    paper = citation["preferred-citation"]
    authors = " and ".join(f"{a['family-names']}, {a['given-names']}" for a in paper["authors"])
    bibliography = (ROOT / "book/references.bib").read_text(encoding="utf-8")
    entry = bibliography.partition("{hufton2016,")[2].partition("@")[0]
    for value in (
        authors,
        *(paper[key] for key in ("title", "journal", "volume", "start", "year", "doi")),
    ):
        assert f"{{{value}}}" in entry


def test_the_version_is_the_same_everywhere(tmp_path):
    version = switchlib.__version__
    assert python("-m", "switchlib", "--version", cwd=tmp_path).split()[-1] == version
    releases = re.findall(r"^## (\d\S*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    assert releases[0] == version


def test_the_command_is_installed():
    (script,) = metadata.entry_points(group="console_scripts", name="switchlib")
    assert script.load().commands.keys() == {"build", "fit", "init", "sweep"}


@pytest.mark.parametrize(
    "page", ["README.md", "book/guide/rerunning.md", "book/guide/contributing.md"]
)
def test_the_documented_make_targets_exist(page):
    documented = set(re.findall(r"(?:^|`)make ([\w-]+)", (ROOT / page).read_text("utf-8"), re.M))
    targets = set(re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M))
    assert {"book", "test"} <= documented <= targets


def test_each_init_file_describes_its_folder_and_defines_nothing():
    for source in ROOT.glob("switchlib/**/__init__.py"):
        tree = ast.parse(source.read_bytes())
        assert ast.get_docstring(tree), source
        defined = [node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        assert {node.name for node in defined} <= {"__getattr__", "__dir__"}, source
