import math
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import switchlib as sw

# Users keep files like this one, so it must mean the same in every release. Add; do not edit.
FORMAT = """\
# A comment
environments: [off, on, no]
reactions:
  - off -> on; k   # another
  - on → no; 1/2
  - "no -> off; λ"
  - -> A; y*on
  - 0 -> 2 A; 1e-1
  - A -> ∅; k
  - 2A -> ; null * A^2
parameters:
  k: 1/3
  λ: 1e3
  y: "010"
  null: .5
omega: 1.5E2
"""
MEANING = sw.Model(
    [
        *("off -> on; k", "on → no; 1/2", "no -> off; λ", "-> A; y*on", "0 -> 2 A; 1e-1"),
        *("A -> ∅; k", "2A -> ; null * A^2"),
    ],
    ["off", "on", "no"],
    {"k": 1 / 3, "λ": 1000, "y": 10, "null": 0.5},
    150,
)
BIRTH = "reactions:\n  - -> A; k\n"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "gene.yaml"

    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return sw.load_model(path)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_format_keeps_its_meaning(load, encoding, newline):
    model = load(FORMAT.replace("\n", newline), encoding)
    assert model == MEANING
    assert model.drift(2.0, "on") == pytest.approx(10 + 0.2 - 2 / 3 - 2 * 0.5 * 4)


@pytest.mark.parametrize(
    "text",
    [
        BIRTH + "parameters: {k: 2}",
        "---\n" + BIRTH + "environments:\nparameters:\n  k:\t2\t# tabs\n\t\nomega: 1\n...\n",
        BIRTH + "parameters:\n\xa0\xa0k:\xa02",
        '{"reactions": ["-> A; k"], "environments": null, "parameters": {"k": 2.0}}',
    ],
)
def test_other_spellings_of_one_model(load, text):
    assert load(text) == sw.Model(["-> A; k"], parameters={"k": 2})


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("# nothing", 1, "empty"),
        ("- A -> ; 1", 1, "keys such as"),
        ("omega: 1\nreactions:", 2, "needs 'reactions:'"),
        (BIRTH + "paramters:\n  k: 1", 3, "Did you mean 'parameters'"),
        (BIRTH + BIRTH, 3, "already given on line 1"),
        (BIRTH + "parameters:\n  k: 1\n  k: 2", 5, "already given on line 4"),
        (BIRTH + "parameters:\n  k: 0,5", 4, "decimal point"),
        (BIRTH + "parameters: {k: 0,5, d: 1,5}", 3, "decimal point"),
        (BIRTH + "parameters: {k: 1}\nomega: 1,000", 4, "decimal point"),
        (BIRTH + "parameters: {k: 1}\nomega: 0", 4, "greater than 0"),
        (BIRTH + "parameters: {k: 1}\nomega:", 4, "must be a number"),
        *(
            (BIRTH + f"parameters:\n  k: {value}", 4, "k must be a")
            for value in ["", ".nan", "yes", "1:30", "0x10", "[1]", "1/0", "9**9**9", "1 0"]
        ),
        (BIRTH + "parameters:\n  k: 2pi", 4, r"or 2\*pi, not '2pi'"),
        (BIRTH + "parameters:\n  k: 1 + sin(t)", 4, "time t under definitions"),
        (BIRTH + "  - A -> ; d\nparameters:\n  d: 1\n  k: 2*d", 6, "another parameter"),
        (BIRTH + "  - A -> ; pi\nparameters:\n  pi: 0.3\n  k: 2*pi", 6, "its own pi"),
        (BIRTH + "parameters: {k: 1}\nperiod: 2*pi", 4, "Give it to the solver"),
        (BIRTH + "  - A -> ; step(time - 2)\nparameters: {k: 1}", 3, "For the time, write t"),
        (BIRTH + "  - A -> ; step(t, 2)\nparameters: {k: 1}", 3, "number of arguments"),
        (BIRTH + "parameters:\n  k = 1", 4, "'k: 0.5'"),
        (BIRTH + "parameters:\n  k: -1", 4, "makes the rate .* negative"),
        (BIRTH + "definitions:\n  j: 2\n  k: j*q", 5, "Definition 'k': 'q' is not a parameter"),
        (BIRTH + "definitions:\n  k: 2*k", 4, "uses itself"),
        (BIRTH + "definitions:\n  k: [1]", 4, "give definitions one on each line"),
        (BIRTH + "definitions:\n  k: 1\n  j: 2", 5, "'j' appears in no rate"),
        (BIRTH + "parameters: {k:1}", 3, "with the space"),
        (BIRTH + "parameters:\n  k: 1\n  d: 1", 5, "'d' appears in no rate"),
        (BIRTH + "parameters:\n  k: 1\n  A: 1", 5, "also a species"),
        (BIRTH + "parameters:\n  k: 1\n  omega: 1", 5, "key of its own"),
        (BIRTH + "parameters:\n  K: 1", 2, "Did you mean 'K'"),
        (BIRTH + "environments:\n  - on\n  - on", 5, "listed once"),
        (BIRTH + "environments: on, off", 3, r"\[off, on\]"),
        (BIRTH + "environments: [on, off\nomega: 1", 3, "unclosed"),
        (BIRTH + "  - A -> B: k", 3, "A -> B; k"),
        (BIRTH + "  - A <-> B; k", 3, "one arrow"),
        (BIRTH + "  - A -> ; 0,5", 3, "decimal point"),
        (BIRTH + "\t- A -> ; k", 3, "tabs"),
        ("```yaml\n" + BIRTH + "```", 1, "backticks"),
        (BIRTH + " - A -> ; k", 3, "indentation"),
        (BIRTH + "omega: \x07", 3, "control character"),
        (BIRTH + "---\n" + BIRTH, 3, "single document"),
        (BIRTH + "omega: !!python/object/apply:os.getpid []", 3, "remove the tag"),
        ("reactions: &loop\n  - *loop", 1, "one on each line"),
    ],
)
def test_a_fault_is_traced_to_its_line(load, text, line, words):
    with pytest.raises(ValueError, match=rf"gene\.yaml, line {line}: .*{words}"):
        load(text)


def test_a_file_may_use_the_time_pi_and_step(load):
    model = load("reactions:\n  - -> A; step(t - 1) * sin(w*t)^2 / pi\nparameters: {w: pi/4}")
    assert [model.at(time).drift(0) for time in (1, 2)] == pytest.approx([0, 1 / math.pi])


def test_a_file_s_own_t_and_pi_keep_their_meaning(load):
    assert load("reactions: [-> A; pi*t]\nparameters: {t: 2, pi: 0.3}").drift(0) == 0.6


def test_aliases_and_nesting_are_never_expanded(load):
    levels = [f"  - &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(40)]
    with pytest.raises(ValueError, match="line 3"):
        load("\n".join(["reactions:", "  - &a0 -> A; 1", *levels]))
    with pytest.raises(ValueError, match="nested too deeply"):
        load("- " * 5000)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.yaml"):
        sw.load_model(tmp_path / "absent.yaml")


@settings(max_examples=150)
@given(
    st.integers(0, len(FORMAT)),
    st.integers(0, 3),
    st.text(" \n\t:-,[]{}&*!|'\"\\U#%0é", max_size=3),
)
def test_a_slip_of_the_keyboard_gives_a_model_or_a_line(load, place, removed, added):
    try:
        assert isinstance(load(FORMAT[:place] + added + FORMAT[place + removed :]), sw.Model)
    except ValueError as error:
        assert "gene.yaml, line " in str(error)


def test_the_book_s_mrna_and_protein_model_has_the_moments_of_its_linear_equations():
    model = sw.load_model(Path(__file__).parents[3] / "book/models/mrna_protein.yaml")
    exact = sw.master.stationary(model)
    assert (exact.mean("P"), exact.var("P")) == pytest.approx((86, 2238.342857), rel=1e-6)
