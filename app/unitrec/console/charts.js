// Charts in SVG. Positions are percentages, so they stretch while their text keeps its size.

import { h, svg } from "./dom.js";
import { count, number } from "./format.js";

const MAX_LABELS = 7;
const MAX_DATES = 4; // as many as fit on a phone
const SMALLEST_POWER = -20; // where a step that is exact, and so has no logarithm, is drawn

const percent = (share) => `${100 * share}%`;
const compact = (value) => value.toLocaleString("en", { notation: "compact" });
const range = (length) => Array.from({ length }, (_, at) => at);

/** Ticks are pairs of a label and a share of the axis, from the left or from the bottom. */
function frame(description, xTicks, yTicks, marks) {
  const every = Math.ceil(xTicks.length / MAX_LABELS);
  const across = xTicks
    .filter((_, at) => xTicks.length <= 11 || at % every === 0)
    .map(([label, x]) => svg("text.x", { x: percent(x), y: "100%", dy: 20 }, label));
  const up = yTicks.map(([label, share]) => {
    const y = percent(1 - share);
    return [svg("line", { x2: "100%", y1: y, y2: y }), svg("text.y", { x: -10, y, dy: 4 }, label)];
  });
  return h("div.chart", svg("svg", { role: "img", "aria-label": description }, up, across, marks));
}

/** An axis for counts up to `most`: its round top, and its ticks. */
function countAxis(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most / 4, 1)));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => 4 * each >= most);
  const steps = Math.max(Math.ceil(most / step), 1);
  return [steps * step, range(steps + 1).map((at) => [compact(at * step), at / steps])];
}

const middle = (at, length) => (at + 0.5) / length;

/** The bar at one of `length` places, between two shares of the height. */
function bar(selector, at, length, from, to, words) {
  const width = Math.min(0.74 / length, 0.14);
  const place = { x: percent(middle(at, length) - width / 2), y: percent(1 - to) };
  const size = { width: percent(width), height: percent(to - from) };
  return svg(selector, { ...place, ...size }, svg("title", words));
}

export function histogram(bins) {
  const [top, yTicks] = countAxis(Math.max(...bins.map((bin) => bin.count)));
  const label = ({ min, max }) => number(min) + (min === max ? "" : ` to ${number(max)}`);
  const words = bins.map((bin) => `${label(bin)}: ${count(bin.count, "rating")}`);
  const bars = bins.map((bin, at) => bar("rect", at, bins.length, 0, bin.count / top, words[at]));
  const xTicks = bins.map(({ min, max }, at) => [
    number(min === max ? min : Number(((min + max) / 2).toPrecision(2))),
    middle(at, bins.length),
  ]);
  return frame(words.join("; "), xTicks, yTicks, bars);
}

/** `series` names the layers from the bottom. Each stack has a `label`, `words` and `counts`. */
export function stacked(description, series, stacks) {
  const sum = (counts) => counts.reduce((total, each) => total + each, 0);
  const [top, yTicks] = countAxis(Math.max(...stacks.map(({ counts }) => sum(counts))));
  const bars = stacks.map(({ words, counts }, at) =>
    counts.map((each, layer) => {
      const below = sum(counts.slice(0, layer));
      const title = `${words}: ${number(each)} × ${series[layer]}`;
      const span = [below / top, (below + each) / top];
      return each > 0 && bar(`rect.series-${layer}`, at, stacks.length, ...span, title);
    }),
  );
  const every = Math.ceil(stacks.length / MAX_DATES);
  const xTicks = stacks
    .map(({ label }, at) => [label, middle(at, stacks.length)])
    .filter((_, at) => at % every === 0);
  return frame(description, xTicks, yTicks, bars);
}

export function convergence(trace) {
  const powers = trace.map((value) => Math.max(Math.log10(value), SMALLEST_POWER));
  const top = Math.ceil(Math.max(...powers));
  const step = Math.max(1, Math.ceil((top - Math.min(...powers)) / 4));
  const x = (at) => (trace.length > 1 ? at / (trace.length - 1) : 0.5);
  const y = (at) => (top - powers[at]) / (4 * step);
  const points = trace.map((_, at) => `${x(at)},${y(at)}`).join(" ");
  const unitSquare = { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true };
  const line = svg("svg", unitSquare, svg("polyline", { points }));
  const dots = trace.map((_, at) =>
    svg("circle", { cx: percent(x(at)), cy: percent(y(at)), r: 3 }),
  );
  const [first, last] = [trace[0], trace.at(-1)].map((value) => value.toExponential(1));
  return frame(
    `From ${first} to ${last} in ${count(trace.length - 1, "iteration")}`,
    trace.map((_, at) => [at, x(at)]),
    range(5).map((at) => [`1e${top - at * step}`, 1 - at / 4]),
    [line, trace.length <= 40 && dots],
  );
}
