"""At the end of a parameter's range, a notebook draws its figure or names that parameter."""

from pathlib import Path

import pytest

from switchlib._toolbox.book.results import fails_the_build
from switchlib._toolbox.execution.notebook import declared_parameters, find_notebooks
from switchlib.runs._parameters import _Range

NOTEBOOKS = {path.stem: path for path in find_notebooks(Path(__file__).parents[2] / "book")}


def closed_ends():
    for name, source in NOTEBOOKS.items():
        for parameter in declared_parameters(source).values():
            if parameter.interval:
                interval = _Range.parse(parameter.interval)
                for end in filter(interval.holds, (interval.low, interval.high)):
                    yield pytest.param(
                        name, {parameter.name: end}, id=f"{name}-{parameter.name}={end}"
                    )


def refusal(run_notebook, name, values):
    """The notebook's message, or nothing if it drew its figure."""
    quick = {"effort": 0.03} if "effort" in declared_parameters(NOTEBOOKS[name]) else {}
    outcome = run_notebook(NOTEBOOKS[name], quick | values)
    problems = [p.summary for p in outcome.problems if fails_the_build(p)]
    if not problems:
        assert f"output/{name}.pdf" in outcome.files
        return ""
    (problem,) = problems
    _, named, message = problem.partition("Error: With ")  # as only a ValueError begins
    assert named, problem
    assert all(f"{parameter}=" in message for parameter in values)
    return message


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("fig04_noise_band", {"lambda_minus": 0}, ""),
        ("fig08_feedback", {"b0": 0}, ""),
        ("fig07_dimer", {"b0": 0, "b1": 0}, "no unique stationary law"),
        ("fig10_multistable_modes", {"c4_1": 0}, "grows for ever"),
        ("feedback_error", {"b0": 0}, "dies out"),
    ],
)
def test_a_rate_of_zero_gives_a_figure_or_says_why_not(run_notebook, name, values, words):
    message = refusal(run_notebook, name, values)
    assert bool(message) == bool(words) and words in message


@pytest.mark.slow
@pytest.mark.parametrize(("name", "values"), list(closed_ends()))
def test_each_end_gives_a_figure_or_a_message_that_names_it(run_notebook, name, values):
    assert "Traceback" not in refusal(run_notebook, name, values)
