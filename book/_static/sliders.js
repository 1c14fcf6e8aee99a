// Draws the plots of the `sliders` directive. Their curves were computed when the book was built.
for (const root of document.querySelectorAll("div.sliders")) {
  const data = JSON.parse(root.querySelector("script").textContent);
  const { axis, modes, approximations, values, frames, starts_as_paper: startsAsPaper } = data;
  const names = { theory: "Theory", pdmp: "PDMP", conditioned: "Conditioned" };
  const inWords = (name) => (name === "pdmp" ? "PDMP" : name);
  const inputs = [...root.querySelectorAll("input")];
  const swatch = (shape) => `<svg width="28" height="10" aria-hidden="true">${shape}</svg>`;
  const key = (name) =>
    `<span>${swatch(`<path class="${name}" d="M0 5h28"/>`)} ${names[name] ?? name}</span>`;
  root.insertAdjacentHTML(
    "afterbegin",
    `<div class="key">
       <span>${swatch('<path class="exact" d="M4 5h0M14 5h0M24 5h0"/>')} Exact</span>
       ${approximations.map(key).join("")}
     </div>
     <svg class="plot" role="img"></svg>`,
  );
  root.insertAdjacentHTML(
    "beforeend",
    `<div class="foot"><p role="status"></p>
     <button type="button">Back to the ${startsAsPaper ? "paper’s" : "first"} setting</button></div>`,
  );
  const plot = root.querySelector(".plot");
  const status = root.querySelector("[role=status]");

  const ticks = (end, most) => {
    const unit = 10 ** Math.floor(Math.log10(end / most));
    const step = [1, 2, 5, 10].map((k) => k * unit).find((size) => end / size <= most);
    return Array.from({ length: Math.floor(end / step) + 1 }, (_, i) => +(i * step).toPrecision(6));
  };
  const percent = (share) => `${+(100 * share).toPrecision(2)}%`;
  // Only a density that diverges may leave the top of the plot. The data give it the height 1e9.
  const finitePeaks = (ys) =>
    ys.filter((y, i) => y < 1e9 && y >= (ys[i - 1] ?? 0) && y >= (ys[i + 1] ?? 0));
  const current = () => frames[inputs.reduce((n, { value }, i) => n * values[i].length + +value, 0)];

  // One unit is one pixel, so the text keeps its size on a phone.
  function draw() {
    const width = plot.clientWidth, height = plot.clientHeight;
    const left = 46, right = width - 10, bottom = height - 40;
    const heights = current().flatMap((mode) => ["exact", ...approximations].map((name) => mode[name][1]));
    const top = 1.25 * Math.max(...heights.flatMap(finitePeaks));
    const x = (value) => (left + (value / axis) * (right - left)).toFixed(1);
    const y = (value) => (bottom * (1 - Math.min(value / top, 2))).toFixed(1);
    const points = ([xs, ys]) => xs.map((value, i) => [x(value), y(ys[i])]);
    const spaced = (all) => {
      const kept = [all[0]];
      for (const point of all) {
        if (Math.hypot(...point.map((value, i) => value - kept.at(-1)[i])) > 7) kept.push(point);
      }
      return kept;
    };
    const curves = current().flatMap((mode) => [
      ...approximations.map((name) => `<path class="${name}" d="M${points(mode[name]).join("L")}"/>`),
      `<path class="exact" d="M${spaced(points(mode.exact)).join("h0M")}h0"/>`,
    ]);
    const across = ticks(axis, 7).map(
      (t) => `<path class="axis" d="M${x(t)} ${bottom}v4"/>
              <text x="${x(t)}" y="${bottom + 17}">${t}</text>`,
    );
    const up = ticks(0.95 * top, 5).map(
      (t) => `<path class="axis" d="M${left} ${y(t)}h-4"/>
              <text class="end" x="${left - 7}" y="${y(t)}" dy="4">${t}</text>`,
    );
    plot.innerHTML = `<path class="axis" d="M${left} 0V${bottom}H${right}"/>
      ${[...across, ...up, ...curves].join("")}
      <text x="${(left + right) / 2}" y="${height - 4}">concentration</text>
      <text transform="translate(11 ${bottom / 2}) rotate(-90)">probability density</text>`;
  }

  function update() {
    const setting = inputs.map((input, i) => {
      const value = values[i][input.value];
      const paper = startsAsPaper && input.value === input.defaultValue ? ", as in the paper" : "";
      input.nextElementSibling.textContent = value;
      input.setAttribute("aria-valuetext", value + paper);
      return `${input.getAttribute("aria-label")} is ${value}.`;
    });
    const peaks = current().map(({ exact: [xs, ys] }) => xs[ys.indexOf(Math.max(...ys))]);
    plot.setAttribute(
      "aria-label",
      `Stationary density against concentration: exact, ${approximations.map(inWords).join(" and ")}. ` +
        `${setting.join(" ")} ` +
        `The exact density is highest near ${peaks.map((peak) => peak.toFixed(1)).join(" and ")}.`,
    );
    const distances = current().map((mode, i) => {
      const each = approximations.map((name, k) => `${inWords(name)} <b>${percent(mode.distances[k])}</b>`);
      return (modes[i] && `${modes[i]}: `) + each.join(", ");
    });
    status.innerHTML = ["Distance from the exact law:", ...distances].join("<br>");
    draw();
  }

  root.addEventListener("input", update);
  root.querySelector("button").addEventListener("click", () => {
    for (const input of inputs) input.value = input.defaultValue;
    update();
  });
  new ResizeObserver(draw).observe(root);
  update();
}
