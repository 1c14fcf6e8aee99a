"""What each notebook saved when the book was built."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import switchlib as sw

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


def test_no_rate_does_worse_than_the_largest_error_of_the_better_formula(html):
    record = html.with_name("src") / "book/beyond/output/feedback_error.json"
    largest = json.loads(record.read_bytes())["results"]["tv_better_largest"]
    errors = []
    for k in np.geomspace(10, 1000, 101):
        gene = sw.paper.feedback(beta_plus=k, alpha_minus=k, beta_minus=0, omega=1000)
        exact = sw.master.stationary(gene)
        formulae = sw.lna.stationary(gene), sw.lna.fast_switching(gene)
        errors.append(min(sw.total_variation(exact, law) for law in formulae))
    assert max(errors) == pytest.approx(largest, rel=0.02)
