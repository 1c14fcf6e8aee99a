"""What each notebook saved when the book was built."""

import json
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", sorted(ROOT.glob("book/*/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_saves_its_figure_its_data_and_its_record(html, source):
    output = html.with_name("src") / source.parent.relative_to(ROOT) / "output"

    assert (output / f"{source.stem}.pdf").read_bytes().startswith(b"%PDF")
    assert imread(output / f"{source.stem}.png")[..., :3].std() > 0
    tables = [pd.read_csv(path) for path in output.glob(f"{source.stem}*.csv")]
    assert tables
    assert not any(table.empty for table in tables)
    assert json.loads((output / f"{source.stem}.json").read_bytes())["results"]
