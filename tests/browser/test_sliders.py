"""The sliders start at the paper's values, and show what the library computes."""

import re

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import switchlib as sw

PAGES = {
    "linear_noise": (sw.paper.linear, ["1", "150"], [None]),
    "dimer": (sw.paper.dimer, ["1", "150"], [None]),
    "feedback": (sw.paper.feedback, ["1", "1", "150"], [None]),
    "multistable": (sw.paper.multistable, ["0.2", "1000"], [(0, 1), (1, np.inf)]),
}


def drawn(page):
    return page.locator(".plot .theory").first.get_attribute("d")


def assert_distances(page, model, modes):
    expected = [
        sw.total_variation(sw.master.stationary(model, within=mode), solve(model, within=mode))
        for mode in modes
        for solve in (sw.lna.stationary, sw.pdmp.stationary)
    ]
    shown = re.findall(r"([\d.]+)%", page.locator(".sliders [role=status]").first.inner_text())
    assert [float(number) / 100 for number in shown] == pytest.approx(
        expected, rel=0.06
    )  # 2 digits


@pytest.mark.parametrize("name", PAGES)
def test_the_keyboard_changes_the_plot(page, site, name):
    make, paper, modes = PAGES[name]
    page.goto(f"{site}book/theory/{name}.html")
    sliders = page.locator(".sliders").first
    values = sliders.locator("label b")
    expect(sliders.locator(".plot")).to_have_count(1)
    expect(values).to_have_text(paper)
    assert_distances(page, make(), modes)

    plots = [drawn(page)]
    page.get_by_role("slider").first.focus()
    for _ in paper:
        page.keyboard.press("ArrowLeft")
        plots.append(drawn(page))
        page.keyboard.press("Tab")
    assert len(set(plots)) == len(plots)
    *rates, omega = map(float, values.all_inner_texts())
    expect(sliders.get_by_role("slider", name="Ω")).to_have_attribute(
        "aria-valuetext", f"{omega:g}"
    )
    prefix = "beta" if name == "feedback" else "lambda"
    moved = make(omega=omega, **{f"{prefix}_plus": rates[0], f"{prefix}_minus": rates[-1]})
    assert_distances(page, moved, modes)

    page.keyboard.press("Enter")  # the button after the sliders
    expect(values).to_have_text(paper)
    assert drawn(page) == plots[0]


def test_the_conditioned_theory_shows_the_distances_of_its_notebook(page, site, html):
    (saved,) = html.glob("_downloads/*/feedback_error_map.csv")
    errors = pd.read_csv(saved).set_index(["k", "omega"])[["tv_theory", "tv_conditioned"]]
    page.goto(site + "book/theory/conditioned.html")
    page.get_by_role("slider").first.focus()
    for k in (100, 10):
        expect(page.locator(".sliders label b")).to_have_text([str(k), "20"])
        shown = re.findall(r"([\d.]+)%", page.locator(".sliders [role=status]").inner_text())
        assert np.array(shown, float) / 100 == pytest.approx(errors.loc[k, 20].values, rel=0.06)
        page.keyboard.press("ArrowLeft")


def test_the_sliders_under_the_failure_of_the_theory_show_it(page, site):
    page.goto(site + "book/theory/feedback.html")
    status = page.locator("#where-the-theory-fails .sliders [role=status]").inner_text()
    assert float(re.search(r"theory ([\d.]+)%", status)[1]) > 5


@pytest.mark.parametrize(("rate", "diverges"), [(0.5, True), (1, False), (30, False)])
def test_a_curve_leaves_the_top_only_if_it_diverges(page, site, rate, diverges):
    page.goto(site + "book/theory/linear_noise.html")
    values = page.locator(".sliders script").evaluate("data => JSON.parse(data.text).values[0]")
    switching, size = page.get_by_role("slider").all()
    switching.fill(str(values.index(rate)))
    size.fill("0")
    path = page.locator(".plot .pdmp").get_attribute("d")
    from_top = np.array(re.findall(r"-?[\d.]+", path), float)[1::2]
    assert (from_top.min() < 0) == diverges


def test_the_curves_agree_with_the_axes(page, site):
    """At the paper's setting, the linear PDMP is flat at 3/4 between 1/3 and 5/3."""
    page.goto(site + "book/theory/linear_noise.html")

    def scale(selector, axis):
        ticks = page.locator(f".plot {selector}").all()[:2]
        pairs = [(float(tick.get_attribute(axis)), float(tick.text_content())) for tick in ticks]
        return np.polynomial.Polynomial.fit(*np.transpose(pairs), 1)

    path = page.locator(".plot .pdmp").get_attribute("d")
    x, y = np.array(re.findall(r"-?[\d.]+", path), float).reshape(-1, 2).T
    assert scale("text:not(.end)", "x")(x[[0, -1]]) == pytest.approx([1 / 3, 5 / 3], abs=0.005)
    assert scale("text.end", "y")(y[1:-1]) == pytest.approx(0.75, abs=0.005)


def test_they_work_from_a_file_on_a_dark_phone(page, html, phone):
    page.set_viewport_size(phone)
    page.emulate_media(color_scheme="dark")
    page.goto((html / "book/theory/dimer.html").as_uri())
    before = drawn(page)
    page.get_by_role("slider").first.click(position={"x": 5, "y": 16})
    assert drawn(page) != before
    expect(page.locator(".plot")).to_be_in_viewport(ratio=1)

    def brightness(selector, part):
        colour = page.locator(selector).first.evaluate(f"node => getComputedStyle(node).{part}")
        return np.mean([int(channel) for channel in re.findall(r"\d+", colour)[:3]])

    assert brightness("body", "backgroundColor") < 50
    for curve in ("exact", "theory", "pdmp", "axis"):
        assert brightness(f".plot .{curve}", "stroke") > 130
