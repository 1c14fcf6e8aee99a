// A click on a figure enlarges it.
for (const image of document.querySelectorAll("article img")) {
  // Sphinx links a scaled picture to its file. A thumbnail leads to a page, and is left alone.
  let link = image.closest("a");
  if (link && link.href !== image.src) continue;
  if (!link) {
    link = Object.assign(document.createElement("a"), { href: image.src });
    image.replaceWith(link);
    link.append(image);
  }
  link.classList.add("enlarge");
  link.addEventListener("click", (event) => {
    event.preventDefault();
    const view = Object.assign(document.createElement("dialog"), { className: "enlarged" });
    view.innerHTML = "<button>Close</button>";
    view.append(Object.assign(new Image(), { src: image.src, alt: image.alt }));
    view.addEventListener("click", () => view.close());
    view.addEventListener("close", () => view.remove());
    document.body.append(view);
    view.showModal();
  });
}

// On a phone the contents of a page cover it, so close them once a section is chosen.
const contents = document.querySelector("#pst-secondary-sidebar-modal");
contents?.addEventListener("click", (event) => {
  if (event.target.closest("a")) contents.close();
});

// Opened from a folder, a browser shows a notebook as text. So the build writes each one into a
// script too, which calls saveNotebook.
const source = document.querySelector(".btn-download-source-button[href$='.ipynb']");
if (source && location.protocol === "file:") {
  window.saveNotebook = (text) => {
    const href = URL.createObjectURL(new Blob([text], { type: "application/x-ipynb+json" }));
    const download = decodeURIComponent(source.href.split("/").pop());
    Object.assign(document.createElement("a"), { href, download }).click();
  };
  source.addEventListener("click", (event) => {
    event.preventDefault();
    document.head.append(Object.assign(document.createElement("script"), { src: `${source.href}.js` }));
  });
} else if (source) {
  source.download = ""; // some hosts serve a notebook as text
}
