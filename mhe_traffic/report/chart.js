// Draws one chart on a canvas: a field over space and time, or lines over time. `charts.py` makes its numbers.

const INK = "#1f2328";
const QUIET = "#59636e";
const RULE = "#e6eaee";
const UNKNOWN = [205, 209, 214];
const FONT = "12px system-ui, sans-serif";
const WIDE_PX = 700;
const NAMES_PX = 104;
const NARROWEST_MARK_PX = 30;

// Return the index of the interval between two `edges` that holds `value`.
function indexAt(edges, value) {
  let low = 0;
  let high = edges.length - 2;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (edges[middle] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

// Return the mean of the rows from `first` to `last` that are not NaN, or NaN if there are none.
function meanOf(values, first, last) {
  let sum = 0;
  let count = 0;
  for (let row = first; row <= last; row++) {
    if (Number.isNaN(values[row])) continue;
    sum += values[row];
    count++;
  }
  return sum / count;
}

class Chart {
  line = 0; // of a series that holds several detectors
  selection = null; // the times being dragged across

  constructor(canvas, spec, axis, places) {
    Object.assign(this, { canvas, spec, axis, places, context: canvas.getContext("2d") });
  }

  x(time) {
    const [start, end] = this.axis.view;
    return this.box.left + ((time - start) / (end - start)) * this.box.width;
  }

  timeAt(x) {
    const [start, end] = this.axis.view;
    return start + ((x - this.box.left) / this.box.width) * (end - start);
  }

  y(value) {
    return this.box.bottom - ((value - this.range[0]) / (this.range[1] - this.range[0])) * this.box.height;
  }

  cellAt(y) {
    const [from, to] = this.range;
    return indexAt(this.places.edges, from + ((this.box.bottom - y) / this.box.height) * (to - from));
  }

  // Describe what lies under a point, as lines of text.
  textAt(x, y) {
    const row = indexAt(this.axis.edges, this.timeAt(x));
    const line = this.places ? this.cellAt(y) : this.line;
    const [start, end] = this.axis.labels.slice(row, row + 2);
    const lines = [`${start} to ${end.includes(":") ? end.split(" ").at(-1) : end}`];
    if (this.places) lines.push(this.places.labels[line]);
    for (const { label, unit, decimals, lines: values } of this.spec.series) {
      const value = values[line][row];
      const amount = Number.isNaN(value) ? "none" : `${value.toFixed(Math.max(decimals, 0))} ${unit}`;
      lines.push(`${label}: ${amount}`);
    }
    const time = this.timeAt(x);
    if (this.axis.gaps.some(([from, to]) => from <= time && time < to)) lines.push("no readings: a guess");
    else if (this.observed?.[line][row] === 0) lines.push("no reading nearby");
    return lines;
  }

  get observed() {
    return this.spec.axis === "time" ? this.places?.observed?.lines : undefined;
  }

  draw() {
    const { canvas, context } = this;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (width < 100) return; // hidden, or squeezed while the window changes
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = FONT;
    // All charts have the same margins, so that their times line up down the page.
    const left = 48;
    const right = width - (width > WIDE_PX ? NAMES_PX : 8);
    const top = 8;
    const bottom = height - 38;
    this.box = { left, right, top, bottom, width: right - left, height: bottom - top };
    this.rows = this.axis.view.map((time) => indexAt(this.axis.edges, time));
    if (this.places) this.drawPlaces();
    else this.drawScale();
    this.drawTimes();
    context.beginPath();
    context.rect(left, top, right - left, bottom - top);
    context.clip();
    if (this.places) this.drawField();
    else this.spec.series.forEach((series) => this.drawLine(series));
    this.axis.gaps.forEach((gap) => this.drawGap(gap));
    this.drawMarks();
    if (this.selection) {
      const [from, to] = this.selection.map((time) => this.x(time));
      context.fillStyle = "#0072b255";
      context.fillRect(from, top, to - from, bottom - top);
    }
  }

  write(text, x, y, textAlign, fillStyle = QUIET) {
    Object.assign(this.context, { textAlign, fillStyle, textBaseline: "middle" });
    this.context.fillText(text, x, y);
  }

  stroke(points, strokeStyle, lineWidth = 1) {
    const context = Object.assign(this.context, { strokeStyle, lineWidth });
    context.beginPath();
    points.forEach((point) => context.lineTo(...point));
    context.stroke();
  }

  drawTimes() {
    const { left, right, top, bottom, width } = this.box;
    const { levels, labels, title, edges, view } = this.axis;
    const shown = levels.map(({ values, labels }) =>
      values.flatMap((time, n) => (view[0] <= time && time <= view[1] ? [[this.x(time), labels[n]]] : [])));
    const room = (ticks) => 14 + 6.6 * Math.max(...ticks.map(([, label]) => label.length));
    const fits = (ticks) => ticks.length < 2 || (ticks.length < width / 50 && ticks[1][0] - ticks[0][0] > room(ticks));
    for (const [x, label] of shown.find(fits) ?? []) {
      const half = this.context.measureText(label).width / 2;
      this.stroke([[x, top], [x, bottom]], RULE);
      this.stroke([[x, bottom], [x, bottom + 4]], QUIET);
      this.write(label, Math.min(x, this.canvas.clientWidth - half), bottom + 13, "center", INK);
    }
    const zoomed = view[0] > edges[0] || view[1] < edges.at(-1);
    const span = `${labels[this.rows[0]]} to ${labels[indexAt(edges, view[1] - 1e-3) + 1]}`;
    this.write(zoomed ? span : title, (left + right) / 2, bottom + 30, "center");
  }

  drawPlaces() {
    const { context, places } = this;
    const { left, right, top, bottom } = this.box;
    this.range = [places.edges[0], places.edges.at(-1)];
    places.ticks.values.forEach((place, n) => this.write(places.ticks.labels[n], left - 8, this.y(place), "right", INK));
    context.save();
    context.rotate(-Math.PI / 2);
    this.write(`${places.title}  →`, -(top + bottom) / 2, 7, "center");
    context.restore();
    const named = [];
    for (const { name, position_m, ramp } of places.landmarks) {
      const y = this.y(position_m);
      this.stroke([[right, y], [right + 6, y]], ramp ? "#d55e00" : INK, 1.5);
      if (this.canvas.clientWidth <= WIDE_PX || named.some((other) => Math.abs(other - y) < 13)) continue;
      named.push(y);
      this.write(name.length > 14 ? `${name.slice(0, 13)}…` : name, right + 9, y, "left", ramp ? "#a84a00" : QUIET);
    }
  }

  drawScale() {
    const [first, last] = this.rows;
    const { left, right } = this.box;
    const highest = (series) => series.lines[this.line].subarray(first, last + 1).reduce((a, b) => (b > a ? b : a), 0);
    this.range = [0, this.spec.top ?? (1.2 * Math.max(0, ...this.spec.series.map(highest)) || 1)];
    const power = 10 ** Math.floor(Math.log10(this.range[1] / 5));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= this.range[1] / 5);
    for (let value = 0; value <= this.range[1]; value += step) {
      this.stroke([[left, this.y(value)], [right, this.y(value)]], RULE);
      this.write(value.toLocaleString("en", { maximumFractionDigits: 3 }), left - 8, this.y(value), "right", INK);
    }
  }

  // A pixel that covers several rows shows their mean.
  drawField() {
    const { spec, axis, observed } = this;
    const { left, top, width, height } = this.box;
    const colours = spec.colours.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
    const image = new ImageData(Math.ceil(width), Math.ceil(height));
    const cells = Array.from({ length: image.height }, (_, y) => this.cellAt(top + y + 0.5));
    for (let x = 0; x < image.width; x++) {
      const [first, last] = [0.01, 0.99].map((part) => indexAt(axis.edges, this.timeAt(left + x + part)));
      const shares = spec.series[0].lines.map((values) => Math.min(meanOf(values, first, last) / spec.top, 1));
      const unobserved = observed?.map((values) => meanOf(values, first, last) < 0.5);
      cells.forEach((cell, y) => {
        const colour = colours[Math.round(shares[cell] * (colours.length - 1))] ?? UNKNOWN;
        const striped = unobserved?.[cell] && (x + y) % 7 === 0;
        const at = 4 * (y * image.width + x);
        const stripe = colour[1] > 140 ? 110 : 220; // dark on light colours, and light on dark ones
        for (let part = 0; part < 3; part++) {
          image.data[at + part] = striped ? (colour[part] + 2 * stripe) / 3 : colour[part];
        }
        image.data[at + 3] = 255;
      });
    }
    const picture = new OffscreenCanvas(image.width, image.height);
    picture.getContext("2d").putImageData(image, 0, 0);
    this.context.imageSmoothingEnabled = false;
    this.context.drawImage(picture, left, top);
  }

  drawLine({ lines, style, colour }) {
    const { context } = this;
    const { edges } = this.axis;
    const values = lines[this.line];
    const ink = getComputedStyle(this.canvas).getPropertyValue(`--colour-${colour}`);
    Object.assign(context, { strokeStyle: ink, lineWidth: style === "dots" ? 3 : 1.5, lineCap: "round", lineJoin: "round" });
    context.setLineDash(style === "dashed" ? [4, 4] : []);
    context.beginPath();
    for (let row = Math.max(this.rows[0] - 1, 0); row <= this.rows[1] + 1 && row < values.length; row++) {
      if (Number.isNaN(values[row])) continue;
      const x = this.x((edges[row] + edges[row + 1]) / 2);
      const y = this.y(values[row]);
      if (style === "dots" || Number.isNaN(values[row - 1])) context.moveTo(x - 0.01, y);
      context.lineTo(x, y);
    }
    context.stroke();
    context.setLineDash([]);
  }

  drawGap(gap) {
    const { context } = this;
    const { left, right, top, height } = this.box;
    const from = Math.max(this.x(gap[0]), left);
    const to = Math.min(this.x(gap[1]), right);
    if (to <= from) return;
    context.fillStyle = "#d5d9def0";
    context.fillRect(from, top, to - from, height);
    if (to - from > 74) this.write("no readings", (from + to) / 2, top + 14, "center", INK);
  }

  // Draw the foremost marks, and the others once they are wide enough. Labels go where there is room.
  drawMarks() {
    const { context } = this;
    const { left, right, top, bottom } = this.box;
    const labelled = [];
    const marks = (this.spec.marks ?? [])
      .map(([start, end, place, label, isForemost]) => [
        Math.max(this.x(start), left),
        Math.min(this.x(end), right),
        Math.max(this.y(place), top + 2),
        label,
        isForemost,
      ])
      .filter(([from, to, , , isForemost]) => to - from > (isForemost ? 0 : NARROWEST_MARK_PX));
    for (const [from, to, y] of marks) {
      this.stroke([[from - 1, y], [to + 1, y]], INK, 4);
      this.stroke([[from, y], [to, y]], "white", 2);
    }
    for (const [from, to, place, label] of marks) {
      const aside = place < top + 22 ? 12 : -12; // the number would hide a short bar
      const middle = Math.min(Math.max((from + to) / 2, left + 9), right - 9);
      const fitsOnBar = to - from > 60 && place > top + 9;
      const y = fitsOnBar ? place : place + aside;
      const hasRoom = (at) => labelled.every((other) => Math.hypot(other[0] - at, other[1] - y) >= 19);
      // An incident often lies at a numbered head, so its mark may step aside.
      const x = (label === "!" ? [middle, middle + 22, middle - 22] : [middle]).find(hasRoom);
      if (x === undefined) continue;
      labelled.push([x, y]);
      context.beginPath();
      context.arc(x, Math.min(y, bottom - 9), 8.5, 0, 2 * Math.PI);
      Object.assign(context, { fillStyle: label === "!" ? "#d55e00" : "white", strokeStyle: INK, lineWidth: 1 });
      context.fill();
      context.stroke();
      this.write(label, x, Math.min(y, bottom - 9) + 0.5, "center", label === "!" ? "white" : INK);
    }
  }
}
