import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from papermill.translators import translate_parameters

PARAMETERS = """
d: float = 1 / 3  # a rate, in (0, inf)
share: float = 0.5  # a fraction, in [0, 1]
shift: float = 0.0  # any number
bins: int = 20  # in [1, inf)
rates: list[float] = [0.1, 1 / 2]  # in (0, inf)
offsets: list[float] = []  # in [-inf, inf]
label: str = "a"
free: list[str] = ["k"]
log: bool = False
size = 150
derived = max(2, 3)
limit = None
"""
NAMES = [line.split()[0].rstrip(":") for line in PARAMETERS.strip().splitlines()]
in_one_shell = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def passed(cell):
    """What a notebook's variable holds, once papermill has passed a value for it."""

    def run(name, value):
        cell("from switchlib.runs import Run\nrun = Run('mine')")
        cell(PARAMETERS)
        cell(translate_parameters("python3", "python", {name: value}))
        cell("run.check_parameters()")
        return cell(name)

    return run


@pytest.mark.parametrize(
    ("name", "value", "meaning"),
    [
        *[("d", text, 1000.0) for text in ("1e3", 1000, " 1000 ", "10^3", "2e3/2")],
        ("d", "1/3", 1 / 3),
        ("shift", "−2", -2.0),
        ("bins", "1e3", 1000),
        ("bins", str(2**70 + 1), 2**70 + 1),
        *[("rates", v, [0.1, 1.0]) for v in ("[0.1, 1]", "[1/10,1]", ["1e-1", 1], "(0.1, 1)")],
        ("rates", 3, [3.0]),
        ("rates", "1/4", [0.25]),
        ("label", 2024, "2024"),
        ("label", "1/3", "1/3"),
        ("free", "[a, 'b']", ["a", "b"]),
        ("free", "a,b", ["a", "b"]),
        ("log", "false", False),
        ("size", "1e3", 1000),
        ("size", "0.5", 0.5),
        ("derived", "1/4", 0.25),
        ("limit", "None", None),
        ("limit", "word", "word"),
    ],
)
def test_values_mean_what_they_say(passed, name, value, meaning):
    assert repr(passed(name, value)) == repr(meaning)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("d", value) for value in ("0,5", "1,000", "", "fast", True, None, [1], "1/0", "9**999")],
        *[("rates", value) for value in ("0,5", "[0,5; 1]", "[0,5, 1,5]", "[1 2]", "[[1]]")],
        ("bins", 2.5),
        ("bins", math.inf),
        ("log", "perhaps"),
        ("derived", "0,5"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(passed, name, value):
    with pytest.raises(ValueError, match=f"Parameter '{name}' cannot be"):
        passed(name, value)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        *[("d", value, "greater than 0") for value in (0, -1, math.nan, math.inf)],
        ("share", 1.5, "at least 0 and at most 1"),
        ("rates", [1, -1], "greater than 0"),
        ("rates", [], "at least one"),
        ("shift", math.inf, "finite"),
    ],
)
def test_an_impossible_value_names_its_range(passed, name, value, words):
    with pytest.raises(ValueError, match=f"'{name}' .*{words}"):
        passed(name, value)


def test_a_closed_range_includes_its_ends(passed):
    for end in (0.0, 1.0):
        assert passed("share", end) == end


def test_a_misspelt_name_gets_a_suggestion(passed):
    with pytest.raises(ValueError, match=r"no parameter 'rtaes'\. Did you mean 'rates'"):
        passed("rtaes", 1)


@in_one_shell
@given(st.lists(st.floats(allow_nan=False)))
def test_numbers_survive_being_written_as_text(passed, numbers):
    assert passed("offsets", str(numbers)) == numbers


@in_one_shell
@given(st.sampled_from(NAMES), st.text("019.,e-/*[]() '\"aé\0", max_size=10))
def test_any_text_is_read_or_refused_by_name(passed, name, text):
    try:
        value = passed(name, text)
    except ValueError as error:
        assert repr(name) in str(error)
    else:
        assert name != "d" or isinstance(value, float)
