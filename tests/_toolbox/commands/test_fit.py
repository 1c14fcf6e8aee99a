from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from switchlib.__main__ import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("counts.csv").write_text("a,b\n1,4\n2,\n3,5\n4,6\n")
    Path("model.yaml").write_text("reactions: ['-> A; k', 'A -> ; d']\nparameters: {k: 1, d: 2}\n")


def run(arguments):
    return CliRunner().invoke(main, ["fit", *arguments.split()], catch_exceptions=False)


def estimates(output):
    rows = output.split("95% interval\n")[1].split("\n\n")[0].splitlines()
    return {row.split()[0]: float(row.split()[1]) for row in rows}


def test_telegraph_from_a_histogram_with_a_plot():
    rng = np.random.default_rng(0)
    cells = np.bincount(rng.poisson(20 * rng.beta(0.5, 1, (2, 50_000))).sum(axis=0))
    np.savetxt("histogram.txt", np.c_[cells, np.arange(len(cells))])
    done = run("histogram.txt --frequencies 0 --copies 2 --set decay=1/10 --plot out/fit.png")
    truth = {"on": 0.05, "off": 0.1, "synthesis": 2}
    assert estimates(done.stdout) == pytest.approx(truth, rel=0.08)  # 4 standard errors of `off`
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "expected"), [("", {"k": 10}), ("--set k=20", {"d": 4}), ("--free d", {"d": 0.2})]
)
def test_own_model(options, expected):
    done = run(f"counts.csv --column b --model model.yaml {options}")
    assert estimates(done.stdout) == pytest.approx(expected, rel=1e-3)
    assert "1 missing entry" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: there is no such file"),
        ("counts.csv", "'a', 'b'"),
        ("counts.csv --column a --free onn", "Did you mean 'on'"),
        ("counts.csv --column a --set decay", "NAME=NUMBER"),
        ("counts.csv --column a --copies 0", "copies"),
        ("counts.csv --column a --model absent.yaml", "absent.yaml"),
        ("counts.csv --column a --model two.yaml", "one species"),
        ("counts.csv --column a --plot ./counts.csv", "overwrite"),
        ("counts.csv --column a --plot link.png", "overwrite"),
        ("counts.csv --column a --plot model.yaml", "ends in .png"),
        ("counts.csv --column a --where b", "NAME=VALUE"),
        ("counts.csv --column a --where b=7", "no cell has b = 7"),
        ("counts.csv --column a --capture 30", "probability"),
        ("counts.csv --column a --out fits.csv", "only with --all"),
        ("counts.csv --column a --all", "for one gene"),
        ("counts.csv --all --out counts.csv", "overwrite"),
        ("counts.csv --all --out fits.xlsx", "ends in .csv"),
        ("counts.csv --all --where a=1 --capture 30", "probability"),
        ("counts.csv --all --free onn", "Did you mean 'on'"),
    ],
)
def test_errors_take_one_line_and_lose_nothing(arguments, message):
    Path("two.yaml").write_text("reactions: ['-> A; k', 'A -> B; 1']\nparameters: {k: 1}\n")
    Path("link.png").hardlink_to("counts.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(arguments)
    assert done.exit_code == 1
    assert message in done.output
    assert done.output.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("text", "options", "mean"),
    [
        ("a,b\n1,4\n3,6\n", "--column 1", 5),
        ("0,30\n1,4\n3,6\n", "--column 30", 5),
        ("1,2,3\n4,7,9\n6,7,9\n", "--column name:1", 5),
        ("1,2,3\n4,6,9\n6,7,9\n", "--column 1 --no-header", 5),
        ("1000,100\n4,1\n6,1\n", "--column 0 --header", 5),
        ("1,2,3\n4,7,9\n6,7,9\n", "--column 1", None),
        ("1,2,3\n4,7,9\n6,7,9\n", "--column 1 --header", None),
    ],
)
def test_digits_are_a_name_or_a_position_but_never_both(text, options, mean):
    Path("counts.csv").write_text(text)
    done = run(f"counts.csv --model model.yaml {options}")
    if mean is None:
        assert "may be a name or a position" in done.stderr
    else:
        assert f"mean count {mean}," in done.stdout


def test_a_decimal_comma_is_not_taken_for_a_list():
    Path("counts.csv").write_text("time;n\n0;2\n0,5;9\n5;4\n")
    command = "counts.csv --model model.yaml --where time="
    assert "line 3: 0,5 is one value here" in run(command + "0,5").stderr
    assert "mean count 9," in run(command + "0.5").stdout
    assert "mean count 3," in run(command + "0.0,5").stdout


def test_a_time_course_of_chosen_cells_with_a_plot():
    rows = ["0,a,3", "0,a,5", "9,a,11", "9,a,13", "9,b,500"]
    Path("course.csv").write_text("\n".join(["time,strain,A", *rows]))
    Path("model.yaml").write_text(
        "reactions: ['-> A; k + rise*step(t)', 'A -> ; d']\nparameters: {k: 1, rise: 1, d: 2}\n"
    )
    options = "course.csv --model model.yaml --where strain=a --set d=2 --capture 0.5"
    done = run(f"{options} --time time --plot course.png")
    assert estimates(done.stdout) == pytest.approx({"k": 16, "rise": 32}, rel=2e-3)
    assert "4 cells at 2 times, capture 0.5" in done.stdout
    assert Path("course.png").read_bytes().startswith(b"\x89PNG")
    assert "--time" in run(options).stderr
