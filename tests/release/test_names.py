"""Programs written for a release keep working.

Each release's folder lists what it offered. Never edit an entry: a later release may only add
names, and parameters that have defaults.
"""

import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

from switchlib.runs._notebook import declared_parameters

from . import recipes

HERE = Path(__file__).parent
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def pinned(name):
    """The entries of every release's file of that name."""
    return [
        pytest.param(key, value, id=f"{path.parent.name}-{key}")
        for path in sorted(HERE.glob(f"*/{name}.json"))
        for key, value in json.loads(path.read_bytes()).items()
    ]


def describe(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize(("name", "released"), pinned("signatures"))
def test_every_released_call_is_still_valid(name, released):
    value = pkgutil.resolve_name(name)
    if released is None:  # a constant or a property, which only has to exist
        return
    now = describe(value)
    by_position = [parameter for parameter in released if parameter[1] in BY_POSITION]
    assert now[: len(by_position)] == by_position
    assert all(parameter in now for parameter in released)
    added = [parameter for parameter in now if parameter not in released]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize(("command", "flags"), pinned("flags"))
def test_every_released_flag_is_still_taken(command, flags):
    options = pkgutil.resolve_name("switchlib.runs.cli:main").commands[command].params
    assert set(flags) <= {flag for option in options for flag in option.opts}


@pytest.mark.parametrize(("notebook", "parameters"), pinned("notebooks"))
def test_every_released_notebook_still_takes_its_parameters(notebook, parameters):
    assert set(parameters) <= declared_parameters(HERE.parents[1] / notebook).keys()


@pytest.mark.parametrize(("route", "released"), pinned("seeds"))
def test_a_seed_gives_the_released_numbers(route, released):
    """If this must fail, say in the guide's section "Seeds" which numbers change."""
    assert recipes.answers(recipes.seeded()[route]()) == pytest.approx(released, rel=1e-6)


def test_the_script_that_the_release_installed_still_starts(tmp_path):
    script = "import sys; from switchlib.runs.cli import main; sys.exit(main())"
    shown = subprocess.check_output([sys.executable, "-c", script, "--help"], cwd=tmp_path)
    assert all(command.encode() in shown for command in ("build", "fit", "init", "sweep"))
