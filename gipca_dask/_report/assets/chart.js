// Points on a canvas, with axes and a tooltip.

const INK = "#1b2430";
const MUTED = "#5b6470";
const GRID = "#e9ecf0";
const HOVER_REACH = 14;
const MOST_NAMED_MARKS = 8;
const UPRIGHT_NAMES = 110; // their room, in pixels

function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low > high ? [0, 0] : [low, high];
}

// An axis is { label, values }, with `names` if its values are the positions of groups.
function scaleFor(axis, tickCount) {
  if (axis.names) {
    return { low: -0.6, high: axis.names.length - 0.4, ticks: axis.names.map((text, at) => ({ at, text })) };
  }
  const [least, most] = extent(axis.values);
  const isFlat = most - least <= Math.abs(most) * 1e-9; // rounding errors are not worth magnifying
  const margin = isFlat ? Math.abs(most) * 0.01 || 1 : (most - least) * 0.05;
  const [low, high] = [least - margin, most + margin];
  const rough = Math.max((high - low) / tickCount, axis.isWhole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const first = Math.ceil(low / step);
  const ticks = indices(Math.floor(high / step) - first + 1).map((count) => {
    const at = Number(((first + count) * step).toPrecision(12));
    return { at, text: Math.abs(at) >= 1e4 && Number.isInteger(at) ? whole(at) : String(at) };
  });
  return { low, high, ticks };
}

class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    new ResizeObserver(() => this.draw()).observe(canvas);
    for (const kind of ["pointermove", "pointerdown"]) canvas.addEventListener(kind, (event) => this.hover(event));
    canvas.addEventListener("pointerleave", () => showTooltip(null));
  }

  // A view has the axes x and y, colour(i) and describe(i), whose first line names the point.
  // It may have a title, the colour of a line that joins the points, and marked points.
  show(view) {
    this.view = view;
    this.points = indices(view.x.values.length).filter((i) => Number.isFinite(view.x.values[i] + view.y.values[i]));
    // In random order, so that no group buries another.
    const lots = Float64Array.from(view.x.values, (_, i) => scrambled(i));
    this.points.sort((a, b) => lots[a] - lots[b]);
    this.canvas.setAttribute("aria-label", `${view.title ?? view.y.label} against ${view.x.label}`);
    this.draw();
  }

  draw() {
    const { canvas, pen, view } = this;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!view || !width) return;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.fontFamily = getComputedStyle(canvas).fontFamily;
    this.drawAxes(width, height);
    if (view.line) this.drawLine();
    this.drawPoints();
    this.drawMarks(width);
  }

  text(words, x, y, { align = "center", colour = MUTED, font = "12px", room = Infinity } = {}) {
    const { pen } = this;
    Object.assign(pen, { font: `${font} ${this.fontFamily}`, textAlign: align, textBaseline: "middle" });
    const letters = [...words];
    let fitted = words;
    while (letters.length > 1 && pen.measureText(fitted).width > room) {
      letters.pop();
      fitted = `${letters.join("")}…`;
    }
    pen.fillStyle = colour;
    pen.fillText(fitted, x, y);
  }

  drawAxes(width, height) {
    const { pen, view } = this;
    const across = scaleFor(view.x, width / 110);
    const up = scaleFor(view.y, height / 60);
    const tickWidth = 7.5 * Math.max(3, ...up.ticks.map((tick) => tick.text.length));
    const isCrowded = view.x.names?.length > width / 70;
    const [left, right, top] = [34 + tickWidth, width - 16, view.title ? 30 : 8];
    const bottom = height - (isCrowded ? UPRIGHT_NAMES + 32 : 46);
    const toX = (value) => left + ((value - across.low) / (across.high - across.low)) * (right - left);
    const toY = (value) => bottom - ((value - up.low) / (up.high - up.low)) * (bottom - top);
    this.xs = Float32Array.from(view.x.values, toX);
    this.ys = Float32Array.from(view.y.values, toY);

    for (const { at, text } of across.ticks) {
      pen.fillStyle = GRID;
      pen.fillRect(Math.round(toX(at)), top, 1, bottom - top);
      if (isCrowded) this.uprightText(text, toX(at), bottom + 4, { align: "right", room: UPRIGHT_NAMES });
      else this.text(text, toX(at), bottom + 13, { room: (right - left) / across.ticks.length - 4 });
    }
    for (const { at, text } of up.ticks) {
      pen.fillStyle = at === 0 ? "#b9c0c9" : GRID;
      pen.fillRect(left, Math.round(toY(at)), right - left, 1);
      this.text(text, left - 6, toY(at), { align: "right" });
    }
    const heading = { colour: INK, font: "13px" };
    this.text(view.x.label, (left + right) / 2, height - 13, { ...heading, room: right - left });
    if (view.title) this.text(view.title, left, 13, { colour: INK, font: "600 14px", align: "left", room: right - left });
    this.uprightText(view.y.label, 10, (top + bottom) / 2, { ...heading, room: bottom - top });
  }

  uprightText(words, x, y, style) {
    this.pen.save();
    this.pen.rotate(-Math.PI / 2);
    this.text(words, -y, x, style);
    this.pen.restore();
  }

  drawLine() {
    const { pen, xs, ys } = this;
    pen.beginPath();
    for (const i of [...this.points].sort((a, b) => xs[a] - xs[b])) pen.lineTo(xs[i], ys[i]);
    Object.assign(pen, { strokeStyle: this.view.line, lineWidth: 1.25, lineJoin: "round" });
    pen.stroke();
  }

  drawPoints() {
    const { pen, points, view } = this;
    const crowding = Math.sqrt(points.length);
    const radius = Math.max(1.2, Math.min(view.line ? 3 : 4.5, 18 / Math.sqrt(crowding)));
    pen.globalAlpha = Math.max(0.35, Math.min(0.9, 40 / crowding));
    for (const i of points) {
      pen.beginPath();
      pen.arc(this.xs[i], this.ys[i], radius, 0, 2 * Math.PI);
      pen.fillStyle = view.colour(i);
      pen.fill();
    }
    pen.globalAlpha = 1;
  }

  drawMarks(width) {
    const { pen, xs, ys, view } = this;
    const marked = (view.marked ?? []).filter((i) => Number.isFinite(xs[i] + ys[i]));
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1.5 });
    for (const i of marked) {
      pen.beginPath();
      pen.arc(xs[i], ys[i], 7, 0, 2 * Math.PI);
      pen.stroke();
      if (marked.length > MOST_NAMED_MARKS) continue;
      const side = xs[i] > width - 160 ? -1 : 1;
      const style = { align: side > 0 ? "left" : "right", colour: INK, font: "600 13px", room: 150 };
      this.text(view.describe(i)[0], xs[i] + 11 * side, ys[i], style);
    }
  }

  hover(event) {
    if (!this.view) return;
    let nearest = null;
    let distance = HOVER_REACH;
    for (const i of this.points) {
      const gap = Math.hypot(this.xs[i] - event.offsetX, this.ys[i] - event.offsetY);
      if (gap < distance) [nearest, distance] = [i, gap];
    }
    showTooltip(nearest === null ? null : this.view.describe(nearest), event);
  }
}
