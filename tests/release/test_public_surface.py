"""What is public is exactly what the API page documents."""

import dataclasses
import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import switchlib

PAGE = (Path(__file__).parents[2] / "book/guide/api.md").read_text(encoding="utf-8")
DIRECTIVES = re.findall(r"^\.\. (?:auto|py:)(\w+):: ([\w.]+).*((?:\n +:.*)*)", PAGE, re.M)
# Where names such as sw.Model are defined. They offer nothing that switchlib itself does not.
HOMES = {f"switchlib.{n}" for n in ("distribution", "model", "trajectory")}
MODULES = {
    found.name
    for found in pkgutil.walk_packages(switchlib.__path__, "switchlib.")
    if "._" not in found.name
}


def offered(name):
    """The module's `__all__`, or else what it defines without a leading underscore."""
    module = import_module(name)
    own = [n for n, value in vars(module).items() if getattr(value, "__module__", "") == name]
    names = getattr(module, "__all__", [n for n in own if not n.startswith("_")])
    return {f"{name}.{n}" for n in names if not inspect.ismodule(getattr(module, n))}


def documented():
    names = set()
    for kind, name, options in DIRECTIVES:
        if kind != "module":
            names.add(name)
        elif ":members:" in options:
            listed = dict(re.findall(r":([\w-]+):(.*)", options))
            chosen, left_out = (
                {f"{name}.{n}" for n in re.findall(r"\w+", listed.get(option, ""))}
                for option in ("members", "exclude-members")
            )
            names |= (chosen or offered(name)) - left_out
    return names


def test_the_public_names_are_those_on_the_api_page():
    modules = MODULES - HOMES | {"switchlib"}
    assert set().union(*map(offered, modules)) == documented()


def test_the_summary_names_every_function_and_every_limit_is_listed():
    summary = set(re.findall(r"<(switchlib[\w.]+)>`", PAGE))
    assert {n for n in documented() if inspect.isfunction(pkgutil.resolve_name(n))} <= summary
    for limit in dataclasses.fields(switchlib.limits):
        assert f"``{limit.name}``" in PAGE


def test_every_name_is_reached_from_a_plain_import():
    subprocess.run(
        [sys.executable, "-c", ";".join(["import switchlib", *documented()])], check=True
    )


def test_no_module_is_public_by_accident():
    on_the_page = {name.rpartition(".")[0] for name in documented()} - {"switchlib"}
    assert on_the_page | HOMES == MODULES
    for name in set().union(*map(offered, HOMES)):
        assert name.rpartition(".")[2] in switchlib.__all__, name


@pytest.mark.parametrize("name", sorted(documented()))
def test_each_name_and_member_has_the_text_that_puts_it_on_the_page(name):
    value = pkgutil.resolve_name(name)
    assert value.__doc__ or not callable(value)
    if inspect.isclass(value):
        shown = any(n == name and ":members:" in options for _, n, options in DIRECTIVES)
        fields = getattr(value, "_fields", "")  # shown in a named tuple's signature
        for member, definition in vars(value).items():
            own_text = shown and hasattr(definition, "__get__") and definition.__doc__
            in_class_text = re.search(rf"\b{member}\b", f"{value.__doc__} {fields}")
            assert member.startswith("_") or own_text or in_class_text, f"{name}.{member}"


def public_functions():
    """Each documented function and method, and the classes that a user calls."""
    for name in sorted(documented()):
        value = pkgutil.resolve_name(name)
        if inspect.isfunction(value) or name in ("switchlib.Model", "switchlib.runs.Run"):
            yield value
        if inspect.isclass(value):
            members = vars(value).items()
            yield from (f for n, f in members if inspect.isfunction(f) and not n.startswith("_"))


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda f: f.__qualname__)
def test_each_argument_has_an_entry_of_its_own(function):
    _, _, section = inspect.getdoc(function).partition("Parameters\n----------\n")
    entries = re.findall(r"^\**([^:\s][^:\n]*?)(?: :.*)?$", section.partition("\n\n")[0], re.M)
    assert entries == [name for name in inspect.signature(function).parameters if name != "self"]
