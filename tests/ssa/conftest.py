import pytest


@pytest.fixture(params=["tables", "direct", "thinning"])
def kernel(request, monkeypatch):
    """Makes each kernel in turn the first that a walker tries."""
    if request.param != "tables":
        monkeypatch.setattr(_walker, "_MOST_COLUMNS", 0)
    if request.param == "thinning":
        monkeypatch.setattr(Reactions, "direct_jumps", lambda _: None)
