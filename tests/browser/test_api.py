"""The API page links what it mentions, and mentions nothing private."""

import re

import pytest
from bs4 import BeautifulSoup


@pytest.fixture(scope="module")
def article(html):
    article = BeautifulSoup((html / "book/guide/api.html").read_bytes(), "html.parser").article
    for example in article.select("pre"):
        example.decompose()
    return article


def arguments_about(mention):
    """The arguments of the function in whose description this lies."""
    description = mention.find_parent("dd", class_=False)
    while description and "py" not in description.parent["class"]:
        description = description.find_parent("dd")
    if not description:
        return []
    return [name.text for name in description.parent.dt.select(".sig-param > .n")]


def test_every_public_name_is_a_link(article):
    names = {signature["id"] for signature in article.select("dt.sig[id]")}
    endings = {name.rpartition(".")[2] for name in names}
    mentions = article.select("code.xref, cite, dd em, dd strong")
    assert len([mention for mention in mentions if mention.find_parent("a")]) > 150
    unlinked = [
        mention.text
        for mention in mentions
        if not mention.find_parent(["a", "dt"])
        and mention.text.rpartition(".")[2] in endings
        and mention.text not in arguments_about(mention)
    ]
    assert unlinked == []


def test_an_argument_is_not_linked_to_something_else_of_its_name(article):
    links = article.select("dd a.reference > code")
    assert [code.text for code in links if code.text in arguments_about(code)] == []


def test_every_chapter_is_a_link(article):
    assert re.findall("“.*?”", article.text, re.DOTALL) == []
    assert article.find("a", string="Nonlinear loss")["href"] == "../theory/dimer.html"
    figures = article.find_all(string=re.compile(r"Figs?\."))
    assert figures and all(figure.parent.name == "a" for figure in figures)


def test_no_private_module_is_named(article):
    entries = article.select("section:not(#a-sweep-s-folder) > :not(section) code")
    assert [code.text for code in entries if code.text.startswith("_")] == []
