"use strict";
// Draws each plot from the JSON that follows it, for the screen or as an SVG file for a paper.

const NARROW_PX = 560;
const PAPER = {width: 640, font: {family: "Helvetica, Arial, sans-serif", size: 14, color: "#000"}};

// The plot's figure, with only the traces whose `when` matches its section's selectors.
function figureOf(plot) {
  const figure = JSON.parse(plot.nextElementSibling.textContent);
  const chosen = Object.fromEntries(selectorsOf(plot).map(one => [one.name, one.selectedIndex]));
  figure.data = figure.data
    .filter(trace => Object.entries(trace.when || {}).every(([key, option]) => chosen[key] === option))
    .map(({when, ...trace}) => trace);
  return figure;
}

function selectorsOf(plot) {
  return [...plot.closest("section").querySelectorAll("select")];
}

function draw(plot) {
  const {data, layout} = figureOf(plot);
  const narrow = plot.clientWidth < NARROW_PX;
  if (narrow && layout.yaxis.scaleanchor) layout.height = Math.min(layout.height, 1.3 * plot.clientWidth);
  if (narrow && layout.showlegend) putLegendBelow(data, layout, plot.clientWidth);
  // On a touch screen a drag must scroll the page. The zoom button still turns zooming on.
  if (navigator.maxTouchPoints > 0 || innerWidth < NARROW_PX) layout.dragmode = false;
  layout.width = plot.drawnWidth = plot.clientWidth;
  plot.style.height = `${layout.height}px`;
  const save = {name: "toImage", title: "Download plot as SVG", icon: Plotly.Icons.camera, click: saveSvg};
  const isNew = !plot.data;
  Plotly.react(plot, data, layout, {
    displaylogo: false,
    modeBarButtons: [[save, "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: {format: "svg", filename: fileName(plot)},
  }).then(placeLabels);
  if (isNew) plot.on("plotly_relayout", () => placeLabels(plot));
}

// The plot grows by the legend's height, so the legend covers nothing however long it is.
function putLegendBelow(data, layout, width) {
  const listed = data.filter(trace => trace.name && trace.showlegend !== false);
  for (const trace of listed) trace.name = wrapped(trace.name, layout.font, width - 110).join("<br>");
  const names = listed.map(trace => trace.name);
  const lines = names.join("<br>").split("<br>").length;
  const title = layout.legend.title;
  const entry = 50 + Math.max(0, ...names.map(name => sizeOf(name, layout.font).width));
  const columns = Math.max(1, Math.floor((width - 20) / entry));
  const height = (layout.font.size + 8) * (Math.ceil(lines / columns) + Boolean(title?.text)) + 12;
  layout.height += height;
  layout.legend = {
    orientation: "h", title: {...title, side: "top"}, maxheight: layout.height,
    xref: "container", x: 0.01, xanchor: "left", yref: "container", y: 0, yanchor: "bottom",
  };
}

// A saved plot stands alone: it has a legend, and says what the selectors and the bars are.
async function saveSvg(plot) {
  const {data, layout} = figureOf(plot);
  const settings = selectorsOf(plot).map(one => `${one.dataset.title} = ${one.value}`);
  const lines = [...settings, ...plot.dataset.caption.split("\n").filter(Boolean)]
    .flatMap(line => wrapped(asText(line), {...PAPER.font, size: 12}, PAPER.width - 30));
  data.forEach((trace, n) => trace.visible = plot.data[n].visible === "legendonly" ? false : true);
  for (const name of ["xaxis", "yaxis"]) {
    if (!plot.layout[name].autorange && !layout.yaxis.scaleanchor) layout[name].range = plot.layout[name].range;
    Object.assign(layout[name], {linecolor: "#000", ticks: "outside"});
  }
  Object.assign(layout, PAPER, {height: Math.min(Math.max(layout.height, 380), PAPER.width)});
  layout.margin.t = 14 + 17 * lines.length;
  layout.margin.r = 24;
  layout.title = {
    text: lines.join("<br>"), font: {size: 12},
    xref: "container", x: 0.5, xanchor: "center", yref: "container", y: 1, yanchor: "top", pad: {t: 16},
  };
  layout.showlegend = data.some(trace => trace.name);
  if (layout.showlegend) putLegendBelow(data, layout, PAPER.width);
  const copy = document.body.appendChild(document.createElement("div"));
  copy.style.cssText = "position: fixed; left: -9999px; top: 0";
  try {
    await Plotly.newPlot(copy, data, layout, {staticPlot: true}).then(placeLabels);
    await Plotly.downloadImage(copy, {format: "svg", filename: fileName(plot), width: layout.width, height: layout.height});
  } finally {
    Plotly.purge(copy);
    copy.remove();
  }
}

function fileName(plot) {
  const chosen = selectorsOf(plot).map(one => `${one.name} ${one.value}`);
  const words = [document.body.dataset.name, plot.dataset.title, ...chosen].join(" ");
  return words.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").slice(0, 180);
}

// Plotly would read tags such as <b> in a user's text.
function asText(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

const ruler = document.createElement("canvas").getContext("2d");

function sizeOf(text, font) {
  ruler.font = `${font.size}px ${font.family}`;
  const lines = text.replace(/&\w+;/g, "&").split("<br>");
  return {width: Math.max(...lines.map(line => ruler.measureText(line).width)), height: 1.3 * font.size * lines.length};
}

// The lines of `text` within `width`, broken after a comma, colon, slash or space.
function wrapped(text, font, width) {
  const lines = [""];
  for (const word of text.split(/(?<=[,:/ ])/)) {
    if (lines.at(-1) && sizeOf(lines.at(-1) + word, font).width > width) lines.push("");
    lines[lines.length - 1] += word;
  }
  return lines;
}

// Each point's label goes beside it where there is room, or else further off on a leader line.
// A label that fits nowhere is left out, and pointing at the marker still shows it.
const SIDES = [[1, -1], [-1, -1], [1, 1], [-1, 1], [1, 0], [-1, 0], [0, -1], [0, 1]];
const LEADER_PX = [22, 36, 52, 70, 92, 118, 150];

function placeLabels(plot) {
  const labelled = plot.data.filter(trace => trace.mode?.includes("text"));
  if (!labelled.length) return plot;
  const {xaxis, yaxis, font} = plot._fullLayout;
  const pixels = trace => trace.x.map((x, n) => trace.y[n] === null ? null : {x: xaxis.d2p(x), y: yaxis.d2p(trace.y[n])});
  const boxAround = ({x, y}, width, height) => ({left: x - width / 2, right: x + width / 2, top: y - height / 2, bottom: y + height / 2});
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const inside = box => box.left >= 0 && box.top >= -8 && box.right <= xaxis._length + 8 && box.bottom <= yaxis._length;
  const along = (from, to) => Array.from({length: 24}, (_, n) => boxAround({x: from.x + (to.x - from.x) * n / 24, y: from.y + (to.y - from.y) * n / 24}, 1, 1));
  const visible = plot.data.filter(trace => (trace.visible ?? true) === true);
  // A label never covers another or a labelled marker, and avoids lines, bars and markers if it can.
  const taken = [], avoided = [], annotations = [];
  for (const trace of visible.filter(trace => trace.mode.includes("markers"))) {
    const points = pixels(trace).filter(Boolean);
    (labelled.includes(trace) ? taken : avoided).push(...points.map(point => boxAround(point, trace.marker.size, trace.marker.size)));
    trace.error_y?.array.forEach((above, n) => {
      const end = step => ({x: xaxis.d2p(trace.x[n]), y: yaxis.d2p(trace.y[n] + step)});
      if (above) avoided.push(...along(end(above), end(-trace.error_y.arrayminus[n])));
    });
    if (trace.mode.includes("lines")) avoided.push(...points.slice(1).flatMap((point, n) => along(points[n], point)));
  }
  const texts = [], positions = [];
  for (const trace of labelled) {
    trace.meta ??= [...trace.text];
    texts.push(trace.meta.map(() => ""));
    positions.push(trace.meta.map(() => "top right"));
    (visible.includes(trace) ? pixels(trace) : []).forEach((point, n) => {
      if (!point || !inside(boxAround(point, 0, 0))) return;
      const {width, height} = sizeOf(trace.meta[n], {...font, ...trace.textfont});
      const near = trace.marker.size / 1.6 + 1;
      const options = [near, ...LEADER_PX].flatMap(gap => SIDES.map(([dx, dy]) => {
        const centre = {x: point.x + dx * (gap + width / 2), y: point.y + dy * (gap + height / 2)};
        return {gap, dx, dy, centre, box: boxAround(centre, width + 2, height + 2)};
      })).filter(({box}) => inside(box) && !taken.some(other => overlap(box, other)));
      const cost = ({gap, box}) => gap + 25 * avoided.some(other => overlap(box, other));
      const best = options.reduce((least, option) => cost(option) < cost(least) ? option : least, options[0]);
      if (!best) return;
      taken.push(best.box);
      if (best.gap === near) {
        texts.at(-1)[n] = trace.meta[n];
        positions.at(-1)[n] = `${["top", "middle", "bottom"][best.dy + 1]} ${["left", "center", "right"][best.dx + 1]}`;
        return;
      }
      avoided.push(...along(point, best.centre));
      annotations.push({
        x: xaxis.d2r(trace.x[n]), y: yaxis.d2r(trace.y[n]), ax: best.centre.x - point.x, ay: best.centre.y - point.y,
        text: trace.meta[n], font: trace.textfont, borderpad: 0, borderwidth: 0, standoff: near,
        arrowhead: 0, arrowwidth: 0.6, arrowcolor: trace.textfont.color,
      });
    });
  }
  // The axes keep their ranges, or the labels' room would move the points again.
  const fixed = {"xaxis.range": [...xaxis.range], "yaxis.range": [...yaxis.range]};
  const numbers = labelled.map(trace => plot.data.indexOf(trace));
  return Plotly.update(plot, {text: texts, textposition: positions}, {annotations, ...fixed}, numbers);
}

// The selectors' options are kept in the history, so that Back shows what was left.
const selectors = [...document.querySelectorAll("select")];
const plots = [...document.querySelectorAll(".plot")];
selectors.forEach((one, n) => {
  const option = history.state?.options?.[n];
  if (option < one.length) one.selectedIndex = option;
  one.addEventListener("change", () => {
    history.replaceState({options: selectors.map(each => each.selectedIndex)}, "");
    one.closest("section").querySelectorAll(".plot").forEach(draw);
  });
});
plots.forEach(draw);
const resizing = new ResizeObserver(() => requestAnimationFrame(
  () => plots.filter(plot => plot.clientWidth && plot.clientWidth !== plot.drawnWidth).forEach(draw)));
plots.forEach(plot => resizing.observe(plot));
