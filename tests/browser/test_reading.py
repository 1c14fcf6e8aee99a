"""What a reader does: arrive, open the menu, search, and look through the gallery."""

import json

import pytest
from playwright.sync_api import expect


def test_the_opening_page_fits_one_screen(page, site):
    page.goto(site)
    page.wait_for_url("**/book/index.html")
    article = page.locator("article")
    expect(article.locator(".sd-card")).to_have_count(3)
    for part in (
        article.get_by_text("How many will you find"),
        article.locator("img"),
        *article.locator(".sd-card").all(),
        article.get_by_text("independent reproduction"),
    ):
        expect(part).to_be_in_viewport(ratio=1)


def test_the_phone_menu_opens_and_leads_to_a_page(page, site, phone):
    page.set_viewport_size(phone)
    page.goto(site + "book/index.html")
    link = page.locator(".bd-sidebar-primary").get_by_text("Gallery of figures")
    expect(link).not_to_be_in_viewport()
    page.locator(".primary-toggle:visible").click()
    expect(link).to_be_in_viewport()
    link.click()
    expect(page.locator("article h1")).to_contain_text("Gallery")


@pytest.mark.parametrize(
    ("words", "title"), [("closure", "Noise about the PDMP"), ("passage_time", "passage_time")]
)
def test_search_leads_to_the_page(page, site, words, title):
    page.goto(site + "book/theory/dimer.html")
    page.locator(".search-button__button:visible").click()
    page.locator("input[name=q]:visible").fill(words)
    page.keyboard.press("Enter")
    results = page.locator("#search-results")
    expect(results.locator(".search-summary")).to_contain_text("finished")
    expect(results.locator(".context").first).to_be_visible()
    assert "\\" not in results.inner_text()
    results.locator("li > a", has_text=title).first.click()
    expect(page.locator("article")).to_contain_text(words)
    assert "/book/" in page.url


def test_the_gallery_judges_every_figure_by_this_build(page, site, html):
    page.goto(site + "book/gallery.html")
    expect(page.locator("section section:has(img.thumbnail):has(.verdict li)")).to_have_count(11)
    expect(page.locator(".verdict .skipped")).to_have_count(0)

    cells = json.loads((html / "_sources/book/figures/fig07_dimer.ipynb").read_bytes())["cells"]
    notes = [output.get("metadata", {}) for cell in cells for output in cell.get("outputs", [])]
    (results,) = [note["switchlib"]["results"] for note in notes if "switchlib" in note]
    shown = page.locator(".verdict").nth(6).locator("li strong").inner_text()
    assert float(shown.rstrip("%")) / 100 == pytest.approx(results["tv_theory_exact"], rel=0.005)
