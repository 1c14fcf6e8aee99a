import pytest

from switchlib._toolbox.execution.workers import worker_count


@pytest.mark.parametrize(
    ("soft", "hard", "workers", "raised"),
    [
        (256, 256, 7, []),
        (256, None, 12, [392]),
        (256, 300, 8, [300]),
        (40, 40, 1, []),
        (None, None, 12, []),
    ],
)
def test_the_limit_on_open_files_is_raised_or_kept_to(monkeypatch, soft, hard, workers, raised):
    resource, asked = pytest.importorskip("resource"), []
    limits = tuple(limit or resource.RLIM_INFINITY for limit in (soft, hard))
    monkeypatch.setattr(resource, "getrlimit", lambda _: limits)
    monkeypatch.setattr(resource, "setrlimit", lambda _, new: asked.append(new))
    assert worker_count(12, 20) == workers
    assert asked == [(limit, limits[1]) for limit in raised]
