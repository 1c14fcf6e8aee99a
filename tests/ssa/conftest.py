import pytest

from switchlib.ssa._kernels import simulator
from switchlib.ssa._kernels.reaction_table import ReactionTable


@pytest.fixture(params=["alias", "direct", "rssa"])
def kernel(request, monkeypatch):
    """Makes each kernel in turn the first that a simulator tries."""
    if request.param != "alias":
        monkeypatch.setattr(simulator, "_MAX_ALIAS_COLUMNS", 0)
    if request.param == "rssa":
        monkeypatch.setattr(ReactionTable, "direct_jumps", lambda _: None)
