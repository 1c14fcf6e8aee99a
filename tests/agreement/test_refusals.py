"""Every solver names what is wrong, in place of an answer."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

import switchlib as sw

IN_TIME = [sw.ssa.simulate, sw.pdmp.simulate, sw.master.evolve]
THEORY = [sw.pdmp.stationary, sw.lna.stationary]
STATIONARY = [sw.master.stationary, partial(sw.ssa.stationary, events=1e5, rng=0), *THEORY]


@pytest.mark.parametrize("solve", IN_TIME)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 2, 1]}, "out of order"),
        ({"times": [-1, 1]}, "times"),
        ({"times": [0, float("nan")]}, "times"),
        ({"times": []}, "times"),
        ({"x0": -1}, "x0"),
        ({"x0": None}, "x0"),
        ({"x0": {"a": 1}}, "Did you mean 'A'"),
        ({"environment0": "G2"}, "no environment 'G2'"),
        ({"environment0": -1}, "no environment"),
        ({"model": sw.Model(["-> A; 1", "AA -> ; 1"]), "x0": {"A": 1}}, "Nothing makes 'AA'"),
        ({"model": sw.Model(["2 A -> 3 A; 1"]), "x0": 10}, "explod"),
        ({"model": sw.Model(["A -> 2 A; 1"]), "times": [1e5]}, "explod|without bound"),
        ({"model": sw.Model(["-> A; 9", "-> A; 3.5 - A"])}, r"'-> A; 3.5 - A'.*negative"),
        ({"model": sw.Model(["-> A; 9", "-> B; sqrt(3.5 - A)"])}, r"sqrt.*not finite"),
    ],
)
def test_in_time(solve, changes, message):
    arguments = {"model": sw.paper.linear(), "times": [0, 5], "x0": 1} | changes
    with pytest.raises(ValueError, match=message):
        solve(**arguments)


@pytest.mark.parametrize("solve", STATIONARY)
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sw.Model(["-> A; 1"]), {}, "without bound"),
        (sw.Model(["A -> 2 A; 2", "A -> ; 1"]), {}, "without bound"),
        (sw.Model(["-> A; 1", "A -> ; 9", "2 A -> 3 A; 1"]), {}, "without bound"),
        (sw.paper.linear(d=0), {}, "without bound"),
        (sw.Model(["-> A; 1", "A -> B; 1"]), {}, "without bound"),
        (sw.Model(["-> A; 9", "-> A; 3.5 - A", "A -> ; 1"]), {}, "negative"),
        (sw.Model(["A -> B; 1", "B -> A; 1"]), {}, "conserve"),
        (sw.paper.linear(), {"within": (2, 1)}, "within"),
        (sw.paper.linear(), {"within": 2}, "within"),
        (sw.paper.linear(), {"within": (50, 250)}, "holds no (whole )?mode"),
        (sw.paper.linear(), {"within": (0, 0.2)}, "holds no (whole )?mode"),
        (sw.paper.linear(), {"within": (1.001, 1.002)}, "holds no whole"),
    ],
)
def test_stationary(solve, model, options, message):
    with pytest.raises(ValueError, match=message):
        solve(model, **options)


@pytest.mark.parametrize("solve", THEORY)
def test_the_theory_lists_the_modes(solve):
    with pytest.raises(ValueError, match=r"\(0.193769, 0.390987\), \(1.5869, 1.67715\).*within="):
        solve(sw.paper.multistable())
    with pytest.raises(ValueError, match="holds no whole mode"):
        solve(sw.paper.multistable(), within=(0.5, 1.5))


def test_a_variance_that_is_not_positive():
    # A step in the drift amplifies fluctuations, though it adds no fixed point.
    reactions = ["-> A; 0.1 + 2*G1 + 0.5*A^12/(1 + A^12)", "A -> ; 1", "G0 -> G1; 1", "G1 -> G0; 1"]
    model = sw.Model(reactions, ["G0", "G1"], omega=100)
    with pytest.raises(ValueError, match=r"s² is not positive.*master"):
        sw.lna.stationary(model)
    assert sw.pdmp.stationary(model).mean() == pytest.approx(
        sw.master.stationary(model).mean(), rel=0.01
    )


@pytest.mark.parametrize(
    "solve",
    [partial(sw.ssa.simulate, times=[1]), partial(sw.master.evolve, times=[1]), *STATIONARY[:2]],
)
def test_a_species_that_is_rounded_away_for_good(solve):
    with pytest.raises(ValueError, match=r"I the concentration 0\.01.*omega"):
        solve(sw.Model(["S + I -> 2 I; 2", "I -> R; 1"]), x0={"S": 0.99, "I": 0.01})
    assert solve(sw.Model(["-> A; 1", "A -> ; 1"]), x0=0.01) is not None


@pytest.mark.parametrize("solve", [*(partial(solve, times=[1]) for solve in IN_TIME), *STATIONARY])
def test_environments_that_never_mix_need_a_start(solve):
    switches = ["a0 -> a1; k", "a1 -> a0; 1", "b0 -> b1; 1", "b1 -> b0; 1"]
    reactions = [*switches, "-> X; 1 + a1 + b1", "X -> ; 1"]
    model = sw.Model(reactions, ["a0", "a1", "b0", "b1"], {"k": 1}, omega=100)
    with pytest.raises(ValueError, match=r"from a0 to b0.*environment0="):
        solve(model, x0=1)
    assert solve(model, x0=1, environment0="b0") is not None
    one_way = sw.Model(["a0 -> a1; k", "-> X; 1", "X -> ; 1"], ["a0", "a1"], {"k": 0}, omega=100)
    assert solve(one_way, x0=1) is not None


@pytest.mark.parametrize("solve", STATIONARY[:2])
@pytest.mark.parametrize("rest", [["A -> ; 1"], ["A -> B; 1", "B -> ; 1"]])
def test_too_many_molecules_are_not_endless_growth(solve, rest):
    model = sw.Model(["-> A; 10", *rest], omega=1e16)
    with pytest.raises(ValueError, match=r"too many states.*1e\+17 molecules.*omega"):
        solve(model)
    assert sw.lna.stationary(model).mean("A") == pytest.approx(10)


def test_a_limit_gives_both_numbers_in_full():
    with pytest.raises(ValueError, match="5,001 is past the limit of 5,000"):
        sw.Model(["-> A; 1"] * 5001)


def test_limits_name_their_setting(monkeypatch, two_stage):
    for call, setting in [
        (lambda: sw.master.stationary(sw.paper.linear(omega=1e10)), "states"),
        (lambda: sw.master.evolve(sw.paper.linear(omega=1e10), [1], x0=1), "states"),
        (lambda: sw.ssa.stationary(sw.paper.linear(), events=1e15), "events"),
        (lambda: sw.ssa.simulate(sw.paper.linear(), [1e15], x0=1), "events"),
        (lambda: sw.pdmp.simulate(sw.paper.linear(), [1e15], x0=1), "events"),
        (lambda: sw.ssa.simulate(sw.paper.linear(), [1], x0=1, runs=10**12), "memory"),
    ]:
        with pytest.raises(ValueError, match=f"sw.limits.{setting}"):
            call()
    monkeypatch.setattr(sw.limits, "memory", 5e6)
    with pytest.raises(ValueError, match=r"sw\.limits\.memory"):
        sw.master.stationary(two_stage)
    monkeypatch.setattr(sw.limits, "states", 100)
    with pytest.raises(ValueError, match=r"sw\.lna"):
        sw.master.stationary(sw.paper.linear())


@pytest.mark.parametrize(
    "call",
    [
        "sw.ssa.simulate(model, [size], x0=1, runs=2)",
        "sw.ssa.stationary(model, events=900 * size)",
    ],
)
def test_ctrl_c_stops_a_long_run_that_shows_its_progress(call):
    code = "import sys; sys.stderr.isatty = lambda: True\n"
    code += "import switchlib as sw\nmodel = sw.paper.linear()\n"
    code += f"for size in (1, 1e8): {call}; print(flush=True)"
    with subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | {"SWITCHLIB_PROGRESS": "1", "SWITCHLIB_THREADS": "2"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        process.stdout.readline()
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=30)[1].decode()
    assert "simulating" in errors and "KeyboardInterrupt" in errors
