"""A seed's numbers do not change unnoticed."""

import json
from pathlib import Path

import pytest

from . import recipes

RELEASED = json.loads(Path(__file__).with_name("seeds.json").read_bytes())


@pytest.mark.parametrize("route", RELEASED)
def test_a_seed_gives_the_released_numbers(route):
    """If this must fail, say in CHANGELOG.md which numbers change, and enter the new ones."""
    found = recipes.answers(recipes.seeded()[route]())
    assert found == pytest.approx(RELEASED[route], rel=1e-6)
