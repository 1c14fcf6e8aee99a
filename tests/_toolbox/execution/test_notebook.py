import keyword

import nbformat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from switchlib._toolbox.execution.notebook import declared_parameters, find_notebooks

NAMES = st.text("abλΩ_", min_size=1, max_size=6).filter(lambda name: not keyword.iskeyword(name))
ASSIGNMENTS = st.sampled_from(
    [" = 1", ": float = 1.0  # 1 = full", ": str = 'effort = 2'", " = [\n    1,\n    abs(2),\n]"]
)


@settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(lines=st.dictionaries(NAMES, ASSIGNMENTS))
def test_exactly_the_assigned_names_are_parameters(tmp_path, write_notebook, lines):
    cell = "\n".join(name + rest for name, rest in lines.items())
    source = write_notebook(tmp_path / "a.ipynb", "later = 1", parameters=cell)
    assert declared_parameters(source).keys() == set(lines)


def test_defaults_are_read_without_running_the_cell(tmp_path, write_notebook):
    cell = "d: float = 1 / 3\nrates: list[float] = [0.1, 1 / 2]\nsize = 150\nderived = 2 * size"
    known = declared_parameters(write_notebook(tmp_path / "a.ipynb", parameters=cell))
    assert [known[name].default for name in ("d", "rates", "derived")] == [1 / 3, [0.1, 0.5], ...]


@pytest.mark.parametrize(
    "content", [b"", b"<<<<<<< HEAD", b"{}", b"[]", b"\xff\xfe", b'{"nbformat": 4}']
)
def test_a_damaged_notebook_is_named(tmp_path, content):
    (tmp_path / "torn.ipynb").write_bytes(content)
    with pytest.raises(ValueError, match=r"torn\.ipynb is not a valid notebook"):
        declared_parameters(tmp_path / "torn.ipynb")


def test_a_malformed_parameters_cell_is_named(tmp_path, write_notebook):
    source = write_notebook(tmp_path / "a.ipynb", parameters="d = 1\nomega = ")
    with pytest.raises(ValueError, match=r"a\.ipynb, line 2 of the parameters cell"):
        declared_parameters(source)


def test_a_second_parameters_cell_is_refused(tmp_path, write_notebook):
    second = nbformat.v4.new_code_cell("effort = 1", metadata={"tags": ["parameters"]})
    with pytest.raises(ValueError, match="2 cells tagged 'parameters'"):
        declared_parameters(write_notebook(tmp_path / "a.ipynb", second))


def test_checkpoints_are_not_notebooks_of_the_book(tmp_path, write_notebook):
    folder = tmp_path / ".hidden parent"
    source = write_notebook(folder / "figures/a.ipynb")
    write_notebook(folder / "figures/.ipynb_checkpoints/a-checkpoint.ipynb")
    assert find_notebooks(folder) == [source]
