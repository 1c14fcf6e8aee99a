"""Record what a release offers, and files that it writes, for the tests in this folder.

Run it once, with that release's library and never with a later one:

    PYTHONPATH=CHECKOUT python tests/release/pin_release.py COMMIT

It fills the folder COMMIT beside it, and replaces no file. The stored work is in archives, so that
no editor, formatter or line-end setting can change a byte.
"""

import ast
import dataclasses
import inspect
import json
import pickle
import pkgutil
import runpy
import shutil
import subprocess
import sys
import tempfile
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np

import switchlib as sw
from switchlib.runs.cli import main

HERE = Path(__file__).parent
RECIPES = runpy.run_path(str(HERE / "recipes.py"))
results, answers, seeded = (RECIPES[name] for name in ("results", "answers", "seeded"))


def signature(value):
    if not inspect.isroutine(value) and value not in (sw.Model, sw.runs.Run):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def public_names():
    yield from (f"switchlib:limits.{field.name}" for field in dataclasses.fields(sw.limits))
    inner = (found.name for found in pkgutil.walk_packages(sw.__path__, "switchlib."))
    for name in ["switchlib", *(name for name in inner if "._" not in name)]:
        module = import_module(name)
        own = [n for n, value in vars(module).items() if getattr(value, "__module__", "") == name]
        for offered in getattr(module, "__all__", [n for n in own if not n.startswith("_")]):
            yield f"{name}:{offered}"
            if inspect.isclass(value := getattr(module, offered)):
                yield from (f"{name}:{offered}.{n}" for n in vars(value) if not n.startswith("_"))


def write_signatures(path):
    names = [name for name in public_names() if not name.startswith("switchlib.runs.cli")]
    write_json(path, {name: signature(pkgutil.resolve_name(name)) for name in names})


def write_flags(path):
    options = {name: command.params for name, command in main.commands.items()}
    flags = {
        name: [flag for o in some for flag in o.opts if flag[0] == "-"]
        for name, some in options.items()
    }
    write_json(path, flags)


def write_notebooks(path):
    root, parameters = Path(sw.__file__).parents[1], {}
    for notebook in sorted(root.glob("book/*/*.ipynb")):
        cells = json.loads(notebook.read_bytes())["cells"]
        code = [
            "".join(c["source"]) for c in cells if "parameters" in c["metadata"].get("tags", [])
        ]
        lines = ast.parse("".join(code)).body
        parameters[notebook.relative_to(root).as_posix()] = [line.target.id for line in lines]
    write_json(path, parameters)


def write_pickles(path):
    if sw.__version__ == "0.1.0":  # which kept megabytes of samples, however short the paths
        import_module("switchlib.pdmp._sampling")._SAMPLES = 128
    stored = {name: pickle.dumps(result) for name, result in results().items()}
    expected = {name: answers(pickle.loads(data)) for name, data in stored.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("answers.json", json.dumps(expected))
        for name, data in stored.items():
            archive.writestr(f"{name}.pickle", data)


def write_sweep(path):
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(HERE / "c0c44b4" / "sweep.zip", folder)
        shutil.rmtree(Path(folder, "swept"))
        command(folder, "sweep decay.ipynb --vary rate=1,2,-1 --out swept")
        shutil.make_archive(path.with_suffix(""), "zip", folder)


def write_fits(path):
    """A table of four genes, cut off in its third row as by a crash."""
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(0)
        counts = rng.poisson(20 * rng.beta(0.5, 1, (100, 4)))
        np.savetxt(Path(folder, "genes.csv"), counts, "%d", ",", header="a,SEPT2,c,d", comments="")
        command(folder, "fit genes.csv --all --copies 2 --jobs 1")
        whole = Path(folder, "fits.csv").read_bytes()
        Path(folder, "whole.csv").write_bytes(whole)
        Path(folder, "fits.csv").write_bytes(whole[: whole.index(b"\nc,") + 30])
        shutil.make_archive(path.with_suffix(""), "zip", folder)


def write_seeds(path):
    write_json(path, {name: answers(call()) for name, call in seeded().items()})


def command(folder, arguments):
    subprocess.run([sys.executable, "-m", "switchlib", *arguments.split()], cwd=folder)


def write_json(path, entries):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n", "utf-8")


if __name__ == "__main__":
    writers = {
        "signatures.json": write_signatures,
        "flags.json": write_flags,
        "notebooks.json": write_notebooks,
        "pickles.zip": write_pickles,
        "sweep.zip": write_sweep,
    }
    if sw.__version__ != "0.1.0":
        writers |= {"fits.zip": write_fits, "seeds.json": write_seeds}
    (HERE / sys.argv[1]).mkdir(exist_ok=True)
    for name, write in writers.items():
        if not (HERE / sys.argv[1] / name).exists():
            write(HERE / sys.argv[1] / name)
