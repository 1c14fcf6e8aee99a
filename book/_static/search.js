// Keep LaTeX and the hidden table of contents out of the excerpts under search results.
const wholeText = Search.htmlToText;
Search.htmlToText = (html, anchor) => {
  const page = new DOMParser().parseFromString(html, "text/html");
  page.querySelector("#jb-print-docs-body")?.remove();
  for (const formula of page.querySelectorAll(".math")) formula.replaceWith("…");
  return wholeText(page.documentElement.outerHTML, anchor);
};
