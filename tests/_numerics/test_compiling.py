import shutil
import subprocess
import sys

import switchlib


def test_a_kernel_is_compiled_again_when_one_that_it_calls_in_another_file_changes(tmp_path):
    shutil.copytree(
        switchlib.__path__[0], tmp_path / "switchlib", ignore=shutil.ignore_patterns("*.nb?")
    )
    header = "from switchlib._numerics.compiling import kernel\n"
    caller = "from switchlib._{0} import {0}\n@kernel\ndef {1}():\n    return {0}()\n"
    (tmp_path / "switchlib/_middle.py").write_text(header + caller.format("inner", "middle"))
    (tmp_path / "switchlib/_outer.py").write_text(header + caller.format("middle", "outer"))
    for value in (1, 22):
        (tmp_path / "switchlib/_inner.py").write_text(
            f"{header}@kernel\ndef inner():\n    return {value}\n"
        )
        script = "from switchlib._outer import outer; print(outer())"
        assert int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) == value
