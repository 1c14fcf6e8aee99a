import json
import sys
from pathlib import Path

from switchlib.runs._execute import Job, executing


def run(*jobs, cores=2):
    with executing(jobs, cores) as outcomes:
        return {outcome.job.source.stem: outcome for outcome in outcomes}


def test_personal_jupyter_settings_are_ignored(tmp_path, write_notebook, monkeypatch):
    kernel = tmp_path / "jupyter/kernels/python3/kernel.json"
    kernel.parent.mkdir(parents=True)
    kernel.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "Other"}))
    startup = tmp_path / "ipython/profile_default/startup/personal.py"
    startup.parent.mkdir(parents=True)
    startup.write_text("personal = True")
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    source = write_notebook(
        tmp_path / "a.ipynb",
        "import sys; print(sys.executable, 'personal' in globals())",
        "import matplotlib.pyplot as plt; plt.plot([0, 1]); plt.show()",
    )

    outcome = run(Job(source, {}, tmp_path))["a"]

    assert outcome.problems == []
    assert outcome.notebook.cells[2].outputs[0].text == f"{sys.executable} False\n"
    assert "image/png" in outcome.notebook.cells[3].outputs[0].data


def test_jobs_run_together_in_their_own_folders_and_share_the_cores(tmp_path, write_notebook):
    meet = """
import os, pathlib, time
pathlib.Path("here").touch()
for _ in range(600):
    if pathlib.Path("..", other, "here").exists():
        break
    time.sleep(0.1)
else:
    raise TimeoutError
for name in "SWITCHLIB_THREADS", "OPENBLAS_NUM_THREADS", "SWITCHLIB_PROGRESS":
    print(os.environ[name], end=" ")
"""
    jobs = [
        Job(
            write_notebook(tmp_path / name / f"{name}.ipynb", meet, parameters="other = ''"),
            {"other": other},
            tmp_path / name,
        )
        for name, other in ("ab", "ba")
    ]
    before = Path.cwd()

    outcomes = run(*jobs, cores=6)

    assert Path.cwd() == before
    for name in "ab":
        assert outcomes[name].problems == []
        assert "".join(out.text for out in outcomes[name].notebook.cells[-1].outputs) == "3 3 0 "


def test_a_dead_kernel_and_an_early_exit_are_failures_of_their_cell(tmp_path, write_notebook):
    dies = write_notebook(tmp_path / "dies.ipynb", "x = 1", "import os; os._exit(1)", "x = 2")
    exits = write_notebook(tmp_path / "exits.ipynb", "raise SystemExit(0)", "x = 2")

    outcomes = run(*(Job(source, {"output_dir": "out"}, tmp_path) for source in (dies, exits)))

    (problem,) = outcomes["dies"].problems
    assert problem.startswith("cell 4 (import os; os._exit(1)) did not finish: the kernel died")
    assert "cell 3 (raise SystemExit(0)) raised SystemExit" in outcomes["exits"].problems[-1]
