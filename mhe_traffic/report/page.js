// Unpacks the numbers, and joins the charts to the pointer, the buttons and the tables.
// Users' text only ever goes into textContent or onto a canvas.

const MISSING = 2 ** 16 - 1;
const FEWEST_ROWS = 4;
const SHORTEST_DRAG_PX = 8;
const data = JSON.parse(document.getElementById("data").textContent);
const tip = document.getElementById("tip");

// Invert `_series` in `charts.py`.
async function unpack(series) {
  const packed = Uint8Array.from(atob(series.packed), (character) => character.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  series.lines = [];
  for (let at = 0; at < count; ) {
    const values = new Float32Array(series.length);
    for (let row = 0, steps = 0; row < series.length; row++, at++) {
      steps = (steps + bytes[at] + 256 * bytes[count + at]) & MISSING;
      values[row] = steps === MISSING ? NaN : steps / 10 ** series.decimals;
    }
    series.lines.push(values);
  }
}

// Charts that cover the same time zoom together.
function zoom(axis, [start, end]) {
  const first = axis.edges[0];
  const last = axis.edges.at(-1);
  const length = Math.min(Math.max(end - start, FEWEST_ROWS * (axis.edges[1] - first)), last - first);
  const from = Math.min(Math.max((start + end - length) / 2, first), last - length);
  const together = (other) => (other === data.axes.time) === (axis === data.axes.time);
  Object.values(data.axes).filter(together).forEach((other) => (other.view = [from, from + length]));
  charts.filter((chart) => together(chart.axis)).forEach((chart) => chart.draw());
}

function showTip(chart, { offsetX, offsetY, clientX, clientY }) {
  const { left, right, top, bottom } = chart.box;
  tip.hidden = offsetX < left || offsetX > right || offsetY < top || offsetY > bottom;
  if (tip.hidden) return;
  tip.textContent = chart.textAt(offsetX, offsetY).join("\n");
  const beside = (at, size, room) => Math.max(at + 16 + size < room ? at + 16 : at - 16 - size, 0);
  tip.style.left = `${beside(clientX, tip.offsetWidth, document.documentElement.clientWidth)}px`;
  tip.style.top = `${beside(clientY, tip.offsetHeight, innerHeight)}px`;
}

function bindPointer(chart) {
  const on = (name, handler) => chart.canvas.addEventListener(name, handler);
  let pressedAt = null;
  const release = () => {
    pressedAt = null;
    chart.selection = null;
  };
  on("pointerdown", (event) => {
    if (event.button !== 0) return;
    pressedAt = event.offsetX;
    chart.canvas.setPointerCapture(event.pointerId);
    showTip(chart, event);
  });
  on("pointermove", (event) => {
    showTip(chart, event);
    if (pressedAt === null || (!chart.selection && Math.abs(event.offsetX - pressedAt) < SHORTEST_DRAG_PX)) return;
    chart.selection = [pressedAt, event.offsetX].sort((a, b) => a - b).map((x) => chart.timeAt(x));
    chart.draw();
  });
  on("pointerup", () => {
    const { selection } = chart;
    release();
    if (!selection) return;
    tip.hidden = true;
    zoom(chart.axis, selection);
  });
  on("pointercancel", () => {
    release();
    chart.draw();
  });
  on("pointerleave", (event) => {
    if (event.pointerType !== "touch") tip.hidden = true;
  });
  on("dblclick", () => zoom(chart.axis, [chart.axis.edges[0], chart.axis.edges.at(-1)]));
}

function bindButtons(chart) {
  for (const button of chart.canvas.parentElement.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      const [start, end] = chart.axis.view;
      const half = ((end - start) * button.dataset.scale) / 2;
      const middle = (start + end) / 2 + (end - start) * button.dataset.shift;
      zoom(chart.axis, [middle - half, middle + half]);
    });
  }
}

function whenChosen(line, action) {
  line.tabIndex = 0;
  line.addEventListener("click", action);
  line.addEventListener("keydown", (event) => {
    if (event.key === "Enter") action();
  });
}

function chooseDetector(number) {
  const [name, place] = detectorLines[number].cells;
  document.getElementById("chosen").textContent = `${name.textContent}, at ${place.textContent}`;
  detectorLines.forEach((line, other) => line.classList.toggle("chosen", other === number));
  for (const chart of charts.filter(({ canvas }) => canvas.parentElement.dataset.chart.startsWith("detector_"))) {
    chart.line = number;
    chart.draw();
  }
}

const allSeries = Object.values(data.charts).flatMap((spec) => spec.series);
await Promise.all([...allSeries, data.places.cells.observed].map(unpack));
for (const axis of Object.values(data.axes)) axis.view = [axis.edges[0], axis.edges.at(-1)];

const charts = [...document.querySelectorAll("[data-chart]")].map((figure) => {
  const spec = data.charts[figure.dataset.chart];
  return new Chart(figure.querySelector("canvas"), spec, data.axes[spec.axis], data.places[spec.places]);
});
for (const chart of charts) {
  chart.draw();
  new ResizeObserver(() => chart.draw()).observe(chart.canvas);
  bindPointer(chart);
  bindButtons(chart);
}
addEventListener("scroll", () => (tip.hidden = true));

for (const line of document.querySelectorAll("[data-span]")) {
  whenChosen(line, () => {
    zoom(data.axes.time, line.dataset.span.split(" ").map(Number));
    document.querySelector("[data-chart=speed]").scrollIntoView({ block: "center" });
  });
}

const detectorLines = document.querySelectorAll("#detectors tbody tr");
detectorLines.forEach((line, number) => whenChosen(line, () => chooseDetector(number)));
if (detectorLines.length) chooseDetector(0);
document.body.dataset.ready = "true";
