"""Every page is whole, and each check is shown to catch a page that is not."""

import json
import re
import shutil
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

MAX_PAGE = 1_000_000

ANYWHERE = {
    "unresolved reference": r"\?\?\?",
    "warning": r"\w+Warning:|Traceback \(most|System Message",
    "progress bar": r"\d+%\|",
    "local path": r"(?<![\w.])/(?:home|tmp|root|work|Users|var|opt|usr)/|site-packages|[A-Z]:\\",
    "object's address": r" at 0x[0-9a-f]+|<Figure size|<Axes",
}
IN_PROSE = {"raw markup": r"\$|\\[a-zA-Z(\[]+|`|\*\*.+\*\*|:::|\]\(|\{[a-z:-]+\}|\|-+\||\(\S+\)="}

READ_PAGE = """async () => {
  await window.MathJax?.startup?.promise;
  const article = document.querySelector("article");
  for (const fold of article.querySelectorAll("details")) fold.open = true;
  await document.fonts.ready;
  const all = (selector) => [...article.querySelectorAll(selector)];
  const text = (leftOut) => {
    const copy = article.cloneNode(true);
    for (const node of copy.querySelectorAll(leftOut)) node.remove();
    return copy.textContent;
  };
  // MathJax shows an unknown command in red, and reports no error.
  const wrong = "mjx-merror, mjx-container [style*='color: red']";
  return {
    text: text("script, style"),
    prose: text("script, style, pre, code, .math, mjx-container, .sig"),
    faults: [
      ...all("img").filter((i) => !i.naturalWidth).map((i) => `image not loaded: ${i.src}`),
      // Without a description, Sphinx uses the file's name.
      ...all("img").filter((i) => !i.alt.includes(" ")).map((i) => `no alt text: ${i.src}`),
      ...all(".math:not(:has(mjx-container))").map((m) => `not typeset: ${m.textContent}`),
      ...all(wrong).map((m) => `error in mathematics: ${m.closest("mjx-container").textContent}`),
      ...all("table.dataframe th, .verdict li")
        .filter((label) => /[a-z]_\\w/.test(label.textContent))
        .map((label) => `name from the code: ${label.textContent}`),
      ...all(".stderr, .traceback, .problematic").map((e) => `warning: ${e.textContent}`),
    ],
  };
}"""

# Whatever is wider than the screen must scroll in a box of its own.
TOO_WIDE = """() => {
  const scrolls = (box) => box.localName != "article" &&
    (/auto|scroll|hidden/.test(getComputedStyle(box).overflowX) || scrolls(box.parentElement));
  const parts = "article :is(p, li, img, table, pre, code, dt, svg, mjx-math)";
  return [...document.querySelectorAll(parts)]
    .filter((part) => part.getBoundingClientRect().right > innerWidth + 1)
    // A formula within a sentence has no such box: a paragraph that overflows only cuts it off.
    .filter((part) => part.closest("p:not(table p) > span.math") || !scrolls(part.parentElement))
    .map((part) => `too wide for a phone: ${part.outerHTML.slice(0, 80)}`);
}"""


@cache
def parsed(path):
    return BeautifulSoup(path.read_bytes(), "html.parser")


def broken_links(path, root):
    for link in parsed(path).select("a[href]"):
        address = urlsplit(link["href"])
        if address.scheme:
            continue
        target = (path.parent / unquote(address.path)).resolve() if address.path else path
        there = target.is_file() and target.is_relative_to(root)
        if not there or (address.fragment and unquote(address.fragment) not in anchors(target)):
            yield f"broken link: {link['href']}"


@cache
def anchors(path):
    return {tag["id"] for tag in parsed(path).select("[id]")}


def faults(page, site, root, name):
    """Open a page, and list all that is wrong with it."""
    asked, answers, errors, console = [], [], [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("response", lambda response: answers.append((response.status, response.url)))
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("console", lambda line: console.append(line))
    page.goto(site + name)
    seen = page.evaluate(READ_PAGE)

    found = [*seen["faults"], *page.evaluate(TOO_WIDE), *broken_links(root / name, root)]
    found += [f"outside request: {url}" for url in asked if not url.startswith((site, "data:"))]
    found += [f"missing file: {url}" for code, url in answers if code >= 400]
    found += [f"script error: {error}" for error in errors]
    found += [f"console error: {line.text}" for line in console if line.type == "error"]
    for patterns, text in (ANYWHERE, seen["text"]), (IN_PROSE, seen["prose"]):
        for kind, pattern in patterns.items():
            found += [
                f"{kind}: {hit}" for hit in re.findall(f".{{,20}}(?:{pattern}).{{,20}}", text)
            ]
    if (size := (root / name).stat().st_size) > MAX_PAGE:
        found.append(f"too large: {size} bytes")
    return found


def test_the_page_is_whole(phone_page, site, html, page_name):
    assert faults(phone_page, site, html, page_name) == []


def test_the_checks_catch_a_broken_page(phone_page, serve, html, tmp_path):
    elsewhere = serve(Path(html, "_static"))
    damage = [
        ("image not loaded", '<img src="absent.png" alt="A lost figure">'),
        ("missing file", ""),
        ("no alt text", '<img src="../../_images/fig07_dimer.png" alt="fig07_dimer.png">'),
        ("not typeset", '<span class="math">x^2</span>'),
        ("error in mathematics: Double exponent", r'<span class="math">\(x^2^3\)</span>'),
        (r"error in mathematics: \nosuch", r'<span class="math">\(\nosuch\)</span>'),
        ("unresolved reference", r'<span class="math">\(\eqref{absent}\)</span>'),
        ("broken link: absent.html", '<a href="absent.html">a page</a>'),
        ("broken link: pdmp.html#absent", '<a href="pdmp.html#absent">a section</a>'),
        ("outside request", f'<link rel="stylesheet" href="{elsewhere}book.css">'),
        ("script error", "<script>absent()</script>"),
        ("console error: Lost", '<script>console.error("Lost")</script>'),
        ("name from the code: tv_1", '<table class="dataframe"><tr><th>tv_1</th></tr></table>'),
        ("warning", "<pre>RuntimeWarning: overflow</pre>"),
        ("progress bar", "<pre> 50%|#####     | 1/2</pre>"),
        ("local path", "<pre>Saved /home/me/figure.png</pre>"),
        ("object's address", "<pre>&lt;Legend at 0x7f00&gt;</pre>"),
        ("raw markup", "<p>See {eq}`flow`.</p>"),
        ("too wide for a phone", '<p style="width: 600px">Wide</p>'),
        ("too wide for a phone: <mjx", rf'<p><span class="math">\({"x" * 80}\)</span></p>'),
        ("too large", f"<!-- {'x' * MAX_PAGE} -->"),
    ]
    root, name = shutil.copytree(html, tmp_path / "html"), "book/theory/expansion.html"
    broken = "\n".join(markup for _, markup in damage) + "</article>"
    (root / name).write_bytes((html / name).read_bytes().replace(b"</article>", broken.encode()))

    found = faults(phone_page, serve(root), root, name)

    assert [kind for kind, _ in damage if not any(f.startswith(kind) for f in found)] == []


@pytest.mark.parametrize("number", range(1, 12))
def test_a_figure_page_has_a_caption_downloads_folded_drawing_and_a_way_on(html, number):
    (path,) = html.glob(f"book/figures/fig{number:02}_*.html")
    article = parsed(path).article
    caption, downloads = article.select(".plate > p")
    assert caption.text.startswith(f"Figure {number}.")
    assert "Defaults" in caption.text
    assert {Path(link["href"]).suffix for link in downloads.select("a")} == {".pdf", ".csv"}
    drawing = article.select_one(".tag_figure details:not([open])").text
    assert "plt.subplots" in drawing
    assert ("(a" in caption.text) == ("figure, ax =" not in drawing)
    discussion, *_, rerun, exercises = article.select("section section")
    assert discussion.h2.text.startswith("What to see")
    assert f"papermill book/figures/{path.stem}.ipynb" in rerun.pre.text
    assert exercises.h2.text.startswith("Exercises")


def test_no_link_in_the_text_leads_only_to_its_own_pages_title(html, page_name):
    article = parsed(html / page_name).article
    assert not article.select(f"p a[href='#{article.section['id']}']")


def test_every_theory_chapter_shows_a_figure(html):
    chapters = list(html.glob("book/theory/*.html"))
    assert len(chapters) >= 12
    assert [path.name for path in chapters if not parsed(path).select("article img")] == []


def test_every_exercise_has_a_folded_solution_that_ran(html, page_name):
    article = parsed(html / page_name).article
    assert "Something to try" not in article.text
    assert not article.select("#exercises > ol, #try-it > ol")
    exercises = [p for p in article.select("p") if re.match(r"Exercise \d", p.text)]
    solutions = article.select("section > details:not([open])")
    assert len(exercises) == len(solutions)
    assert all(solution.select(".printed") for solution in solutions)


def test_the_notebooks_to_download_hold_only_their_own_parameters(html):
    notebooks = list(html.glob("_sources/book/**/*.ipynb"))
    assert len(notebooks) >= 11
    for path in notebooks:
        cells = json.loads(path.read_bytes())["cells"]
        tags = [tag for cell in cells for tag in cell["metadata"].get("tags", [])]
        assert [tag for tag in tags if "parameters" in tag] == ["parameters"], path.name
        prose = "".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
        assert not re.search(r"```\{|\{[\w:]+\}`|:::", prose), f"{path.name} is not plain Markdown"
