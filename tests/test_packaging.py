"""The descriptions of the package agree with each other and with the code."""

import ast
import re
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


def test_the_library_imports_only_what_it_declares():
    imported = set()
    for source in (ROOT / "switchlib").rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = metadata.packages_distributions()
    declared = {canonicalize_name(requirement.name) for requirement in RUNTIME}
    declared |= {Requirement(line).name for line in PROJECT["optional-dependencies"]["dask"]}
    for module in imported - sys.stdlib_module_names - {"switchlib"}:
        assert declared & set(map(canonicalize_name, providers[module])), module


def test_importing_the_library_leaves_out_the_heavy_packages(tmp_path):
    loaded = python("-c", "import sys, switchlib; print(*sys.modules)", cwd=tmp_path).split()
    assert "switchlib" in loaded
    assert {"matplotlib", "pandas", "papermill", "jupyter_book"}.isdisjoint(loaded)


def test_the_conda_environment_installs_this_project_with_its_pins():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert pip == {"pip": ["--constraint constraints.txt", "--editable .[test]"]}
    assert "test" in PROJECT["optional-dependencies"]
    specifiers = {entry.name: entry.specifier for entry in map(Requirement, conda)}
    assert specifiers.keys() == {"python", "pip"}
    assert set(SpecifierSet(PROJECT["requires-python"])) <= set(specifiers["python"])


def test_the_version_is_the_same_everywhere(tmp_path):
    assert switchlib.__version__ == PROJECT["version"]
    assert python("-m", "switchlib", "--version", cwd=tmp_path).split()[-1] == PROJECT["version"]


def test_the_command_is_installed():
    (script,) = metadata.entry_points(group="console_scripts", name="switchlib")
    assert script.load().commands.keys() == {"build", "fit", "init", "sweep"}


@pytest.mark.parametrize("page", ["README.md", "book/guide/rerunning.md"])
def test_the_documented_make_targets_exist(page):
    documented = set(re.findall(r"(?:^|`)make (\w+)", (ROOT / page).read_text("utf-8"), re.M))
    targets = set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M))
    assert {"book", "test"} <= documented <= targets
