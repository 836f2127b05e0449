import { element } from "./common.js";
import { showTime } from "./show.js";

const LEFT = 62;
const TOP = 10;
const BOTTOM = 20;
const TICK_STEPS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const PIXELS_FOR_A_TICK = 70;
// Points further apart than they last, by this much, have a time between them when the server did not run.
const GAP_S = 5;

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// To a number whose half is round too.
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 4, 6, 8, 10, ...(decade > 1 ? [1.2, 1.6, 3, 5] : [])].sort((a, b) => a - b).find((it) => it * decade >= value);
}

function unbrokenRuns(points, valueOf) {
  const runs = [];
  points.forEach((point, at) => {
    if (valueOf(point) === null) return;
    const before = points[at - 1];
    if (!before || valueOf(before) === null || point.at_s - point.span_s > before.at_s + GAP_S) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

// A series has a `name`, a `tone`, a `style` (area, line, dashed or ticks), and `of`, which gives its value at a
// point, or null. It is left out while it has no value above 0, unless it is the first.
export class Chart {
  constructor(figure, leastTop, show, series) {
    Object.assign(this, { figure, leastTop, show, series, points: [], pointerX: null });
    this.keys = series.map((it) => element("span", { className: `key ${it.tone} ${it.style}` }, it.name));
    this.svg = shape("svg", { role: "img", "aria-label": `${figure.textContent || series[0].name}, over time` });
    this.reading = element("div", { className: "reading", hidden: true });
    figure.firstChild.append(...this.keys);
    figure.append(this.svg, this.reading);
    const pointAt = (event) => {
      this.pointerX = event.type === "pointerleave" ? null : event.clientX - this.svg.getBoundingClientRect().left;
      this.redraw();
    };
    for (const name of ["pointermove", "pointerdown", "pointerleave"]) this.svg.addEventListener(name, pointAt);
    new ResizeObserver(() => this.redraw()).observe(figure);
  }

  draw(points, nowS, spanS) {
    Object.assign(this, { points, nowS, spanS });
    this.redraw();
  }

  redraw() {
    const { width, height } = this.svg.getBoundingClientRect();
    if (!this.spanS || !width) return;
    const shown = this.series.filter((it, at) => !at || this.points.some((point) => it.of(point) > 0));
    this.keys.forEach((key, at) => { key.hidden = !shown.includes(this.series[at]); });
    const values = shown.filter((it) => it.style !== "ticks").flatMap((it) => this.points.map(it.of));
    const top = roundUp(Math.max(this.leastTop, ...values));
    const x = (atS) => Math.max(LEFT, width - 1 - (width - 1 - LEFT) * (this.nowS - atS) / this.spanS);
    const y = (value) => TOP + (height - TOP - BOTTOM) * (1 - value / top);
    this.svg.replaceChildren(
      ...this.axes(x, y, top, width, height),
      ...shown.flatMap((it) => this.paths(it, x, y)),
      ...this.pointer(shown, x, y, top, width),
    );
  }

  axes(x, y, top, width, height) {
    const levels = [0, top / 2, top];
    const stepS = TICK_STEPS_S.find((it) => it / this.spanS * (width - LEFT) > PIXELS_FOR_A_TICK) ?? this.spanS;
    const zoneS = 60 * new Date().getTimezoneOffset();
    const ticks = [];
    for (let atS = this.nowS - (this.nowS - zoneS) % stepS; atS > this.nowS - this.spanS; atS -= stepS) ticks.push(atS);
    return [
      shape("path", { class: "grid", d: levels.map((it) => `M${LEFT} ${y(it)}H${width}`).join("") }),
      ...levels.map((it) => shape("text", { x: LEFT - 6, y: y(it) + 4, "text-anchor": "end" }, this.show(it))),
      ...ticks.filter((it) => x(it) < width - 18).map((it) => shape("text", { x: x(it), y: height - 3, "text-anchor": "middle" }, showTime(it))),
    ];
  }

  paths({ of, tone, style }, x, y) {
    if (style === "ticks") {
      return [shape("path", { class: `ticks ${tone}`, d: this.points.filter(of).map((it) => `M${x(it.at_s)} ${y(0)}v-10`).join("") })];
    }
    const lines = unbrokenRuns(this.points, of).map((run) => {
      const startX = x(run[0].at_s - run[0].span_s);
      return { startX, d: `M${startX} ${y(of(run[0]))}${run.map((it) => `L${x(it.at_s)} ${y(of(it))}`).join("")}` };
    });
    const shade = style === "area" ? lines.map((it) => `${it.d}V${y(0)}H${it.startX}Z`).join("") : "";
    return [shape("path", { class: `shade ${tone}`, d: shade }), shape("path", { class: `${style} ${tone}`, d: lines.map((it) => it.d).join("") })];
  }

  // The values at the point nearest the pointer.
  pointer(shown, x, y, top, width) {
    this.reading.hidden = this.pointerX === null || !this.points.length;
    if (this.reading.hidden) return [];
    const away = (point) => Math.abs(x(point.at_s) - this.pointerX);
    const point = this.points.reduce((best, it) => away(it) < away(best) ? it : best);
    const rows = shown.filter((it) => it.of(point) !== null).map((it) => (
      element("div", { className: `key ${it.tone} ${it.style}` }, `${it.name} `, element("b", {}, this.show(it.of(point))))
    ));
    this.reading.replaceChildren(element("b", {}, showTime(point.at_s, this.spanS < 3600)), ...rows);
    const atX = x(point.at_s);
    const boxWidth = this.reading.offsetWidth;
    const left = atX + 10 + boxWidth > width ? atX - 10 - boxWidth : atX + 10;
    // It must not widen a page that has shrunk, and is yet to be drawn again.
    this.reading.style.left = `clamp(0px, ${left}px, 100% - ${boxWidth}px)`;
    return [shape("path", { class: "quiet", d: `M${atX} ${y(0)}V${y(top)}` })];
  }
}
