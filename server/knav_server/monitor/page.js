// The page keeps no state of its own: each answer of the server is all that it shows.
"use strict";
const PAUSE_MS = 450;
const byId = (id) => document.getElementById(id);
let drawn = null;
let drawAfterMs = 0;
let shownPictures = [];

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.append(text, ...children);
  return made;
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showBanner({ kind, word, cause }) {
  byId("banner").className = kind;
  setText(byId("word"), word);
  setText(byId("cause"), cause);
  setText(document.querySelector("title"), `${word} - knav`);
}

function panel(key) {
  if (!byId(key)) {
    const plot = Object.assign(element("div", ""), { id: key, className: "plot" });
    const legend = Object.assign(element("p", ""), { className: "legend" });
    byId("slices").before(element("section", "", element("h2", ""), plot, legend));
  }
  return byId(key);
}

function draw(chart, state) {
  const plot = panel(chart.key);
  setText(plot.previousSibling, `${chart.title} (${chart.unit})`);
  plot.previousSibling.title = chart.caption;
  plot.nextSibling.innerHTML = chart.legend; // escaped by the server
  const lines = chart.curves.map((curve, index) => ({
    ...curve, mode: "lines", line: { width: 1.5, simplify: false, color: state.colours[index % state.colours.length] },
  }));
  const marks = (crosses) => chart.marks.filter((mark) => mark.is_cross === crosses).map(({ name, x, y, colour }) => ({
    name, x, y, mode: "markers", showlegend: false,
    marker: { color: colour, size: 7, symbol: crosses ? "x-thin" : "circle", line: { color: colour, width: 1.3 } },
  }));
  const traces = [...marks(false), ...lines, ...marks(true)];
  const levels = chart.levels.map((y) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { width: 1, dash: "dot", color: "#999" },
  }));
  const blocks = chart.blocks.map(([x0, x1], index) => ({
    type: "rect", yref: "paper", x0, x1, y0: 0, y1: 1, layer: "below", fillcolor: chart.shades[index],
    line: { width: 2, color: chart.shades[index] },
  }));
  const layout = {
    margin: { l: 46, r: 18, t: 24, b: 24 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { range: state.range_s, ticksuffix: " s", fixedrange: true, zeroline: false },
    yaxis: { fixedrange: true, zerolinecolor: "#ccc", ...(chart.logarithmic ? { type: "log", dtick: 1 } : {}) },
    shapes: [...levels, ...blocks],
    uirevision: state.title,
  };
  return Plotly.react(plot, traces, layout, { displayModeBar: false, responsive: true });
}

function showPictures(pictures) {
  const box = byId("slices");
  while (box.children.length > pictures.length) box.lastChild.remove();
  pictures.forEach((picture, index) => {
    if (picture === shownPictures[index]) return;
    (box.children[index] ?? box.appendChild(element("section", ""))).outerHTML = picture; // escaped by the server
  });
  shownPictures = pictures;
}

async function show(state) {
  setText(byId("title"), state.title);
  byId("cards").replaceChildren(
    ...Object.entries(state.cards).map(([name, text]) => element("div", "", element("dt", name), element("dd", text))),
  );
  byId("notices").replaceChildren(...state.notices.map((text) => element("li", text)));
  showPictures(state.pictures);
  for (const plot of document.querySelectorAll(".plot")) {
    if (!state.charts.some((chart) => chart.key === plot.id)) {
      Plotly.purge(plot);
      plot.parentNode.remove();
    }
  }
  // A chart that begins later than those after it still takes its own place.
  state.charts.forEach((chart, index) => { panel(chart.key).parentNode.style.order = index - state.charts.length; });
  await Promise.all(state.charts.map((chart) => draw(chart, state)));
}

async function ask(path) {
  return (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();
}

async function refresh() {
  try {
    const banner = await ask("banner");
    showBanner(banner);
    const windowS = byId("window").value;
    const edition = `${banner.edition} ${windowS}`;
    if (edition !== drawn && performance.now() >= drawAfterMs) {
      const begunMs = performance.now();
      await show(await ask(`state?window_s=${windowS}`));
      drawn = edition;
      // Drawing takes a small share of the time, since the browser may be on the server's machine.
      drawAfterMs = begunMs + Math.min(2000, Math.max(900, 15 * (performance.now() - begunMs)));
    }
  } catch (error) {
    showBanner({ kind: "alarm", word: "NO CONNECTION", cause: "what is shown is old" });
  }
  setTimeout(refresh, PAUSE_MS);
}

refresh();
