import pytest

from switchlib._common.table import read_table


def table_of(tmp_path, text, *names):
    (tmp_path / "table.csv").write_text(text)
    return read_table(tmp_path / "table.csv", names)


def test_cells_stay_text_and_keep_their_lines(tmp_path):
    table = table_of(tmp_path, 'My runs,\n,\nd,rates\n1/3,"[0.1, 1]"\n\n007, x \n')
    assert table.header == ["d", "rates"]
    assert table.rows == [(4, ["1/3", "[0.1, 1]"]), (6, ["007", "x"])]


def test_a_column_of_text_is_not_split_at_spaces(tmp_path):
    table = table_of(tmp_path, "model_file\nmy a.yaml\nmy b.yaml\n", "model_file")
    assert [cells for _, cells in table.rows] == [["my a.yaml"], ["my b.yaml"]]


def test_decimal_commas(tmp_path):
    table = table_of(tmp_path, "d;omega\n0,5;1,500\n")
    assert [table.with_decimal_point(cell, 2) for cell in table.rows[0][1]] == ["0.5", "1.500"]
    with pytest.raises(ValueError, match=r"line 2.*thousands"):
        table.with_decimal_point("1.500", 2)


def test_a_first_column_of_remarks(tmp_path):
    text = "# runs, so far\n# why,omega,d\nbaseline,50,1\n,60,2\n# a comment\n#3 again,70,2\n"
    table = table_of(tmp_path, text, "omega", "d")
    assert table.header == ["# why", "omega", "d"]
    assert [cells[1] for _, cells in table.rows] == ["50", "60", "70"]
    table = table_of(tmp_path, "# omega,d\n50,1\n#60,2\n", "omega", "d")
    assert (table.header, table.rows) == (["omega", "d"], [(2, ["50", "1"])])
