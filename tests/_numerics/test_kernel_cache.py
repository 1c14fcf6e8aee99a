"""A fault in numba's cache costs one compilation. Each import stands for a new process."""

import ctypes
import errno
import os
import shutil
import subprocess
import sys
from importlib import util

import numba
import pytest
import sympy
from numba.core.caching import IndexDataCacheFile

import switchlib
from switchlib._numerics import kernel_cache
from switchlib.model._formulas import Formulas

SCRIPT = """
import io
import switchlib as sw
from switchlib.distribution import _marginals

law = sw.lna.stationary(sw.paper.linear())
law.plot().figure.savefig(io.BytesIO())
print(f"{law.pdf(1):.4f}", _marginals._add_gaussians.stats.cache_path)
"""


def test_it_works_with_nowhere_to_cache(tmp_path):
    # Permissions would not stop root, so a file stands where each cache folder should be.
    copy = tmp_path / "switchlib"
    shutil.copytree(switchlib.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    caches = ("NUMBA_CACHE", "XDG_", "MPLCONFIG")
    variables = {name: text for name, text in os.environ.items() if not name.startswith(caches)}
    variables |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(home))
    command = [sys.executable, "-c", SCRIPT]
    variables |= {"MPLBACKEND": "agg", "SWITCHLIB_PROGRESS": ""}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.stdout.split() == ["0.7500", "None"]
    assert done.stderr.count("Compiling") == 1


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a kernel afresh, call it, and tell its result and whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    explained = []
    monkeypatch.setattr(kernel_cache, "explain_compiling", lambda: explained.append(True))
    source = tmp_path / "scaled.py"

    def start(x=10, factor="2"):
        text = "from switchlib._numerics.compiling import kernel\n@kernel\ndef scaled(x):\n"
        text += f"    return {factor} * x\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        explained.clear()
        module = util.module_from_spec(util.spec_from_file_location("scaled", source))
        monkeypatch.setitem(sys.modules, "scaled", module)
        exec(compile(text, source, "exec"), vars(module))
        result = module.scaled(x)
        assert bool(explained) == bool(module.scaled.stats.cache_misses)
        return result, bool(explained)

    return start


def zeroed(data):
    """As a crash leaves a file whose length was saved before its contents."""
    third = len(data) // 3
    return data[:third] + bytes(third) + data[2 * third :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], zeroed])
def test_a_damaged_file_is_compiled_again_and_mended(start, tmp_path, suffix, damage):
    assert start() == (20, True)
    (file,) = tmp_path.glob(f"cache/*/*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [start(), start()] == [(20, True), (20, False)]


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_disk_leaves_no_stale_code(start, monkeypatch, step):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    start()
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, step, full)
        assert start(factor="30") == (300, True)
    assert [start(factor="30"), start(factor="30")] == [(300, True), (300, False)]


def test_code_that_a_race_left_under_other_types_is_not_run(start, tmp_path):
    start(10), start(0.25)
    for_integers, for_floats = sorted(tmp_path.glob("cache/*/*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert [start(0.25), start(0.25), start(10)] == [(0.5, True), (0.5, False), (20, False)]


def test_a_flow_is_compiled_once_and_for_its_own_model_only(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    x, found = sympy.Symbol("x"), []
    for rate in (2 * x, 3 * x, 2 * x):  # these differ in a constant alone, and not in bytecode
        pointer, out = Formulas([[rate]], [x], []).pointer, ctypes.c_double()
        pointer(ctypes.c_double(10), 0, None, out)
        found.append((out.value, pointer.owner.cache_hits))
    assert found == [(20, 0), (30, 0), (20, 1)]
