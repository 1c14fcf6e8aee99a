import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from switchlib.runs._parameters import declare, read_values

KNOWN = declare("""
d: float = 1 / 3  # a rate, in (0, inf)
share: float = 0.5  # a fraction, in [0, 1]
shift: float = 0.0  # any number
bins: int = 20  # in [1, inf)
rates: list[float] = [0.1, 1 / 2]  # in (0, inf)
label: str = "a"
free: list[str] = ["k"]
log: bool = False
size = 150
derived = 2 * size
limit = None
""")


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
def test_values_mean_what_they_say(name, value, meaning):
    assert repr(KNOWN[name].read(value)) == repr(meaning)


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
def test_what_could_be_misread_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"Parameter '{name}' cannot be"):
        KNOWN[name].read(value)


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
def test_an_impossible_value_names_its_range(name, value, words):
    KNOWN[name].check(KNOWN[name].default)
    with pytest.raises(ValueError, match=f"'{name}' .*{words}"):
        KNOWN[name].check(value)


def test_a_closed_range_includes_its_ends():
    for end in (0.0, 1.0):
        assert KNOWN["share"].check(end) is None


def test_defaults_are_read_without_running_the_cell():
    assert [KNOWN[name].default for name in ("d", "rates", "derived")] == [1 / 3, [0.1, 0.5], ...]


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(ValueError, match=r"no parameter 'rtaes'\. Did you mean 'rates'"):
        read_values({"rtaes": 1}, KNOWN)


@given(st.lists(st.floats(allow_nan=False)))
def test_numbers_survive_being_written_as_text(numbers):
    assert KNOWN["rates"].read(str(numbers)) == numbers


@given(st.sampled_from(list(KNOWN)), st.text("019.,e-/*[]() '\"aé\0", max_size=10))
def test_any_text_is_read_or_refused_by_name(name, text):
    try:
        value = KNOWN[name].read(text)
    except ValueError as error:
        assert repr(name) in str(error)
    else:
        assert name != "d" or isinstance(value, float)
