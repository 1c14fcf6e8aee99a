// Keep LaTeX and the hidden table of contents out of the excerpts under search results.
const wholeText = Search.htmlToText;
Search.htmlToText = (html, anchor) => {
  const page = new DOMParser().parseFromString(html, "text/html");
  page.querySelector("#jb-print-docs-body")?.remove();
  for (const formula of page.querySelectorAll(".math")) formula.replaceWith("…");
  return wholeText(page.documentElement.outerHTML, anchor);
};

// A page that is asked for by name comes first: "Figure 7", "Fig. 7", "fig07" or "your_model".
const byWords = Search._performSearch;
Search._performSearch = (query, ...terms) => {
  const name = query.trim().toLowerCase().replace(/\.ipynb$/, "");
  const [, figure] = name.match(/^fig(?:ure)?\.?\s*(\d+)$/) ?? [];
  const isNamed = (page) =>
    figure ? page.includes(`/fig${figure.padStart(2, "0")}_`) : page.endsWith(`/${name}`);
  const { docnames, titles, filenames } = Search._index;
  const index = docnames.findIndex(isNamed);
  const results = byWords(query, ...terms);
  if (index < 0) return results;
  const others = results.filter(([page, , anchor]) => page !== docnames[index] || anchor);
  return [...others, [docnames[index], titles[index], "", null, 100, filenames[index]]]; // best last
};
