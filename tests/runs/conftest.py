import sys

import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config


@pytest.fixture
def cell(tmp_path, monkeypatch):
    """A way to run cells in a new shell."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))

    def cell(source):
        result = shell.run_cell(source, store_history=True)
        result.raise_error()
        return result.result

    yield cell
    InteractiveShell.clear_instance()
