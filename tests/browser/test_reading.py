"""What a reader does: arrive, open the menu, search, and read a figure's page and the summary."""

import io
import json
import re
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

import switchlib as sw

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("book/*/*.ipynb"))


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
    link = page.locator(".bd-sidebar-primary").get_by_text("Replication summary")
    expect(link).not_to_be_in_viewport()
    page.locator(".primary-toggle:visible").click()
    expect(link).to_be_in_viewport()
    link.click()
    expect(page.locator("article h1")).to_contain_text("Replication")


@pytest.mark.parametrize(
    ("words", "title"),
    [
        ("closure", "Noise about the PDMP"),
        ("passage_time", "passage_time"),
        ("bimodal", "A gene that switches"),
        ("intrinsic noise", "A gene that switches"),
        ("extrinsic noise", "A gene that switches"),
        ("finite state projection", "A gene that switches"),
        ("dichotomous Markov noise", "An infinite population"),
        ("noise-induced transition", "An infinite population"),
        ("Fano factor", "Putting the noise back"),
    ],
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


@pytest.mark.parametrize(
    ("words", "title"),
    [
        ("Figure 7", "Figure 7: "),
        ("fig07", "Figure 7: "),
        ("Fig. 1", "Figure 1: "),
        ("fig10_multistable_modes.ipynb", "Figure 10: "),
        ("your_model", "Your model"),
    ],
)
def test_a_page_that_is_sought_by_its_name_comes_first(page, site, words, title):
    page.goto(f"{site}search.html?q={words}")
    first = page.locator("#search-results li > a").first
    expect(first).to_contain_text(title)
    assert "gallery" not in first.get_attribute("href")


def test_on_a_phone_the_contents_close_and_a_figure_enlarges(page, site, phone):
    page.set_viewport_size(phone)
    page.goto(site + "book/theory/noise.html")
    page.locator(".secondary-toggle:visible").click()
    entry = page.get_by_role("link", name="The result")
    entry.click()
    expect(entry).not_to_be_in_viewport()
    expect(page.get_by_role("heading", name="The result")).to_be_in_viewport()

    page.locator("article img").first.click()
    enlarged = page.locator("dialog[open] img")
    assert enlarged.bounding_box()["width"] > 1.9 * phone["width"]
    page.get_by_role("button", name="Close").click()
    expect(enlarged).to_have_count(0)


@pytest.mark.parametrize("served", [True, False])
def test_a_notebook_downloads_from_a_server_and_from_a_folder(page, site, html, served):
    top = site if served else html.as_uri() + "/"
    page.goto(top + "book/figures/fig07_dimer.html")
    page.get_by_role("button", name="Download this page").click()
    with page.expect_download() as started:
        page.locator(".btn-download-source-button").click()
    assert started.value.suggested_filename == "fig07_dimer.ipynb"
    executed = html / "_sources/book/figures/fig07_dimer.ipynb"
    assert started.value.path().read_bytes() == executed.read_bytes()


@pytest.mark.parametrize(
    ("name", "link", "target"),
    [
        ("figures/fig07_dimer", "total variation distances", "#equation-total-variation"),
        ("figures/fig07_dimer", "the chapter", ".sliders .plot"),
        ("figures/fig09_multistable_flow", "in place of the cubic", "h3:has-text('The drift')"),
        ("gallery", "than a single Gaussian", "h3:has-text('of Figure 10')"),
    ],
)
def test_a_link_lands_on_what_it_names(page, site, name, link, target):
    page.goto(f"{site}book/{name}.html")
    page.locator("article").get_by_role("link", name=link).click()
    page.wait_for_load_state()
    page.evaluate("window.MathJax.startup.promise")  # typesetting moves what lies below it
    expect(page.locator(target)).to_be_in_viewport()


def test_the_opening_page_leads_to_the_references_and_the_changelog(page, site):
    page.goto(site + "book/index.html")
    article = page.locator("article")
    expect(article).to_contain_text(f"version {sw.__version__}")
    article.get_by_role("link", name="cite it").click()
    expect(article).to_contain_text("Permission is hereby granted")
    paper, book = article.locator(".highlight-bibtex pre").all_inner_texts()
    assert paper.count("@") == 1
    assert paper.strip() in (ROOT / "book/references.bib").read_text(encoding="utf-8")
    assert f"{{Version {sw.__version__}}}" in book and book.count("{") == book.count("}")
    expect(article.locator("a[href^='https://doi.org/']")).to_have_count(1)
    article.get_by_role("link", name="changelog").click()
    expect(article.locator("h2").first).to_contain_text(sw.__version__)


def test_the_summary_judges_every_figure_by_this_build(page, site, html):
    page.goto(site + "book/gallery.html")
    expect(page.locator("section section:has(img.thumbnail):has(.verdict li)")).to_have_count(11)
    expect(page.locator(".verdict .skipped")).to_have_count(0)

    rows = page.locator(".verdict-table tbody tr")
    expect(rows).to_have_count(page.locator(".verdict").count())
    expect(rows.filter(has_text="Figure 10")).to_contain_text("upper mode")
    expect(rows.filter(has_text="Any speed, with feedback")).to_contain_text("Not confirmed")
    for row in rows.all():
        claim, measured, failure, _ = row.locator("td").all_inner_texts()
        assert len(claim.splitlines()[-1].split()) > 6
        assert re.search(r": \S*\d", measured) and "fail" not in measured
        assert re.fullmatch(r".*\d.* or (more|less)|anything but \d+", failure)

    cells = json.loads((html / "_sources/book/figures/fig07_dimer.ipynb").read_bytes())["cells"]
    notes = [output.get("metadata", {}) for cell in cells for output in cell.get("outputs", [])]
    (results,) = [note["switchlib"]["results"] for note in notes if "switchlib" in note]
    shown = page.locator(".verdict").nth(6).locator("li").inner_text()
    theory, _, control = (float(number) / 100 for number in re.findall(r"([\d.]+)%", shown))
    expected = results["tv_theory_exact"], results["tv_pdmp_exact"]
    assert (theory, control) == pytest.approx(expected, rel=0.005)


def test_every_test_that_is_passed_has_a_control_that_fails_it(page, site):
    page.goto(site + "book/gallery.html")
    passed = page.locator(".verdict li.passed").all_inner_texts()
    assert len(passed) > 15
    assert [check for check in passed if "This test can fail: it gives" not in check] == []
    expect(page.locator(".verdict li.inconclusive")).to_have_count(0)


@pytest.mark.parametrize("name", ["index", "guide/rerunning"])
def test_the_source_can_be_downloaded(page, site, name):
    page.goto(f"{site}book/{name}.html")
    with page.expect_download() as started:
        page.get_by_role("link", name="download the source").click()
    archive = ZipFile(started.value.path())
    for file in ("pyproject.toml", "switchlib/paper.py", "book/figures/fig07_dimer.ipynb"):
        assert archive.read(f"switchlib-source/{file}") == (ROOT / file).read_bytes()
    assert [name for name in archive.namelist() if re.search(r"/output/|\.pyc$|\.venv", name)] == []


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_opens_with_its_picture_caption_and_files(page, site, phone, notebook):
    page.goto(site + notebook.relative_to(ROOT).with_suffix(".html").as_posix())
    expect(page.locator(".plate > p").first).to_contain_text("Default")
    for kind in ("pdf", "csv"):
        expect(page.locator(f".plate a[href$='.{kind}']").first).to_be_visible()
    picture = page.locator("article img").first
    expect(picture).to_be_in_viewport(ratio=1)
    assert picture.bounding_box()["y"] < page.locator("article pre").first.bounding_box()["y"]
    page.set_viewport_size(phone)
    expect(picture).to_be_in_viewport(ratio=1)


def test_a_figure_and_its_data_can_be_downloaded(page, site):
    page.goto(site + "book/figures/fig07_dimer.html")

    def download(name):
        with page.expect_download() as started:
            page.locator(".downloads").get_by_role("link", name=name).click()
        return started.value.path()

    assert download("figure").read_bytes().startswith(b"%PDF")
    table = pd.read_csv(download("density"))
    assert np.trapezoid(table.exact, table.x) == pytest.approx(1, abs=0.001)


def test_a_solution_unfolds_to_show_what_its_code_printed(page, site):
    page.goto(site + "book/theory/linear_model.html")
    printed = page.locator("details .printed")
    expect(printed).to_be_hidden()
    page.get_by_text("Solution", exact=True).click()
    expect(printed).to_be_visible()
    expect(printed).to_contain_text("mean 0.6000")


@pytest.mark.parametrize("name", ["index", "theory/noise", "figures/fig07_dimer", "gallery"])
def test_figures_and_tables_are_legible_in_dark_mode(page, site, name):
    page.emulate_media(color_scheme="dark")
    page.goto(f"{site}book/{name}.html")

    def brightness(part):
        return imread(io.BytesIO(part.screenshot()))[..., :3].mean(axis=2)

    assert np.median(brightness(page.locator("article h1"))) < 0.2
    for part in page.locator("article :is(img, table)").all()[:2]:
        # Most pixels are the ground, and some hundreds must be ink that stands out from it.
        pixels = brightness(part)
        assert (np.abs(pixels - np.median(pixels)) > 0.5).sum() > 300
