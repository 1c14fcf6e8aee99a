import os
from pathlib import Path

import nbformat
import numpy as np
import pytest
from hypothesis import settings
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

import switchlib as sw

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=300)
settings.load_profile("seeded")
os.environ["SWITCHLIB_PROGRESS"] = "0"
# The workers that start after this fill every core, so a BLAS thread that spins only robs them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def outside_data():
    folder = os.environ.get("SWITCHLIB_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SWITCHLIB_DATA does not name the folder of published reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def run_notebook():
    """Execute a notebook as a sweep or a build would, and return the outcome."""
    from switchlib._toolbox.execution.jobs import Job, executing
    from switchlib._toolbox.execution.notebook import read_notebook
    from switchlib._toolbox.execution.originals import Originals

    def run(source, parameters, folder=None):
        job = Job(read_notebook(source), parameters, (folder or source.parent).resolve())
        with executing([job], Originals(), cores=1) as outcomes:
            ((_, outcome),) = outcomes
        return outcome

    return run


@pytest.fixture(scope="session")
def telegraph():
    def make(on, off, synthesis):
        reactions = ["off -> on; a", "on -> off; b", "on -> on + A; s", "A -> ; 1"]
        return sw.Model(reactions, ["off", "on"], {"a": on, "b": off, "s": synthesis})

    return make


@pytest.fixture(scope="session")
def two_stage():
    """mRNA and protein, with the moments that follow from its linear equations."""
    reactions = ["off -> on; 0.6", "on -> off; 0.9", "-> M; 2*off + 40*on", "M -> ; 2"]
    return sw.Model([*reactions, "M -> M + P; k", "P -> ; 0.5"], ["off", "on"], {"k": 5})


@pytest.fixture(scope="session")
def within_sampling_error():
    """Whether a histogram agrees with a law.

    The mean is a t statistic with 7 degrees of freedom, so 5 standard errors is a false alarm once
    in 600. At worst the distance is the size of one such term, whose mean is 0.8 standard errors,
    so 3.5 times its expectation is a false alarm once in 40, and usually far less often.
    """

    def agrees(sample, law):
        close = abs(sample.mean() - law.mean()) < 5 * sample.standard_error()
        return bool(np.all(close)) and sw.total_variation(sample, law) < 3.5 * sample.sampling_error

    return agrees


@pytest.fixture
def write_notebook():
    """Write a title (cell 1), the parameters (cell 2), and then the given cells."""

    def write(path, *cells, parameters='output_dir: str = "elsewhere"'):
        notebook = new_notebook(
            cells=[
                new_markdown_cell(f"# {path.stem}"),
                new_code_cell(parameters, metadata={"tags": ["parameters"]}),
                *(new_code_cell(cell) if isinstance(cell, str) else cell for cell in cells),
            ],
            metadata={
                "kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}
            },
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, path)
        return path

    return write
