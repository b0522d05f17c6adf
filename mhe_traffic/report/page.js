"use strict";
// Shows the values under the pointer, and draws each detector. Text only ever goes into textContent.

const data = JSON.parse(document.getElementById("data").textContent);
const tip = document.getElementById("tip");
const rowCount = data.rowEnds.length;
let chosenDetector = 0;

for (const series of Object.values(data.series)) {
  const bytes = Uint8Array.from(atob(series.packed), (character) => character.charCodeAt(0));
  series.values = new DataView(bytes.buffer);
}

// A column is a cell of a field, or a detector.
function valueOf(series, column, row) {
  const packed = series.values.getUint16(2 * (column * rowCount + row), true);
  return packed === data.missing ? NaN : packed * series.step;
}

function indexAt(starts, share) {
  return Math.max(starts.findLastIndex((start) => start <= share), 0);
}

function linesAt(plot, across, up) {
  const kind = plot.dataset.kind;
  const row = indexAt(data.rowShares, across);
  const column = { field: indexAt(data.placeShares, up), detector: chosenDetector }[kind] ?? 0;
  const lines = [kind === "departure" ? `leaving at ${data.rowStarts[row]}` : data.rowEnds[row]];
  if (kind === "field") lines.push(data.places[column]);
  for (const series of plot.dataset.values.split(" ").map((name) => data.series[name]).filter(Boolean)) {
    const value = valueOf(series, column, row);
    const text = Number.isNaN(value) ? "none" : `${value.toFixed(value < 10 ? 2 : 1)} ${series.unit}`;
    lines.push(`${series.label}: ${text}`);
  }
  return lines;
}

function showTip(plot, { clientX: x, clientY: y }) {
  const box = plot.getBoundingClientRect();
  tip.textContent = linesAt(plot, (x - box.left) / box.width, (box.bottom - y) / box.height).join("\n");
  tip.hidden = false;
  const beside = (at, size, room) => (at + 16 + size < room ? at + 16 : at - 16 - size);
  tip.style.left = `${beside(x, tip.offsetWidth, document.documentElement.clientWidth)}px`;
  tip.style.top = `${beside(y, tip.offsetHeight, window.innerHeight)}px`;
}

function drawDetector(svg, detector) {
  const quantity = svg.dataset.quantity;
  const paths = ["read", "estimated"].map((kind) => {
    const points = [];
    for (let row = 0; row < rowCount; row++) {
      const value = valueOf(data.series[`${kind}_${quantity}`], detector, row);
      const height = Math.min(value / data.tops[quantity], 1);
      if (!Number.isNaN(value)) points.push(`${row + 0.5} ${(100 * (1 - height)).toFixed(1)}`);
    }
    const path = document.createElementNS(svg.namespaceURI, "path");
    const dots = points.map((point) => `M${point}h0`);
    path.setAttribute("d", kind === "read" ? dots.join("") : `M${points.join("L")}`);
    path.setAttribute("class", kind);
    return path;
  });
  svg.setAttribute("viewBox", `0 0 ${rowCount} 100`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.replaceChildren(...paths);
}

const detectorLines = document.querySelectorAll("#detectors tbody tr");

function choose(detector) {
  chosenDetector = detector;
  const [name, place] = detectorLines[detector].cells;
  document.getElementById("chosen").textContent = `${name.textContent}, at ${place.textContent}`;
  detectorLines.forEach((line, number) => line.classList.toggle("chosen", number === detector));
  document.querySelectorAll(".plot svg").forEach((svg) => drawDetector(svg, detector));
}

for (const plot of document.querySelectorAll(".plot")) {
  const [left, top, width, height] = plot.dataset.box.split(" ").map((share) => `${100 * share}%`);
  Object.assign(plot.style, { left, top, width, height });
  plot.addEventListener("pointermove", (event) => showTip(plot, event));
  plot.addEventListener("pointerleave", () => (tip.hidden = true));
}

detectorLines.forEach((line, detector) => {
  line.querySelectorAll("svg").forEach((svg) => drawDetector(svg, detector));
  line.addEventListener("click", () => choose(detector));
});
if (detectorLines.length) choose(0);
