"""A sweep's report, as it is read on a phone."""

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from switchlib.__main__ import main


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Each seed has a run that succeeds, one that gives a warning, and one that fails."""
    out = tmp_path_factory.mktemp("sweep")
    for seed in (1, 2):
        command = f"sweep fig07 --vary omega=50,2,-1 --set effort=0.01 --seed {seed} --out"
        assert CliRunner().invoke(main, [*command.split(), str(out)]).exit_code == 1
    return (out / "index.html").as_uri()


@pytest.fixture
def opened(page, phone, report):
    page.set_viewport_size(phone)
    page.goto(report)
    return page


def test_the_failures_are_on_the_first_screen(opened):
    expect(opened.get_by_text("must be greater than 0").first).to_be_in_viewport()
    assert opened.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_each_run_has_its_own_heading_and_a_warning_is_no_failure(opened):
    headings = opened.locator("article h3").all_inner_texts()
    assert sorted(headings) == [f"omega={o}, --seed={s}" for o in (-1, 2, 50) for s in (1, 2)]
    warned = opened.locator("article", has_text="AccuracyWarning").first.text_content()
    assert "Succeeded" in warned
    assert "ipykernel" not in warned and "sw.master.stationary(model)" not in warned


def test_no_number_is_broken_and_a_thumbnail_leads_to_its_figure(opened):
    card = opened.locator("article", has_text="omega=50").first
    card.get_by_text("Numbers and files").click()
    count_lines = """cells => cells.map((cell) => {
      const text = document.createRange();
      text.selectNodeContents(cell);
      return text.getClientRects().length;
    })"""
    assert set(card.locator("td").evaluate_all(count_lines)) == {1}
    card.get_by_role("img").click()
    opened.wait_for_url("**/fig07_dimer.png")
