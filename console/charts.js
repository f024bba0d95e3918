// A line chart of the last minutes.

import { h } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, BOTTOM, TOP] = [520, 150, 44, 20, 8];
const SPAN_MS = 300_000;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {number} value @returns {number} The next of 1, 2, 4, 6, 8, 10, 20 and so on. */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/**
 * @param {Second[]} seconds @param {[string, (second: Second) => number | null][]} lines Each with its name.
 * @returns {HTMLElement}
 */
export function chart(seconds, lines) {
  const now = seconds.at(-1)?.at_ms ?? 0;
  const span = Math.min(SPAN_MS, Math.max(60_000, Math.ceil((now - (seconds[0]?.at_ms ?? 0)) / 60_000) * 60_000));
  const shown = seconds.filter((second) => now - second.at_ms <= span);
  const most = roundUp(Math.max(0, ...lines.flatMap(([, value]) => shown.map((second) => value(second) ?? 0))));
  const x = (/** @type {number} */ ago) => (WIDTH - ((WIDTH - LEFT) * ago) / span).toFixed(1);
  const y = (/** @type {number} */ value) => HEIGHT - BOTTOM - ((HEIGHT - BOTTOM - TOP) * value) / most;
  const grid = [0, most / 2, most].flatMap((value) => [
    svg("line", { x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value), class: "grid" }),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, value.toLocaleString("en-US", { notation: "compact" })),
  ]);
  const ends = [
    svg("text", { x: LEFT, y: HEIGHT - 3 }, `${span / 60_000} min ago`),
    svg("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, "now"),
  ];
  const paths = lines.map(([, value], number) => {
    // A second with no value breaks the line. One on its own shows as a dot.
    const steps = shown.map((second, place) => {
      const [here, starts] = [value(second), place === 0 || value(shown[place - 1]) === null];
      return here === null ? "" : `${starts ? "M" : "L"}${x(now - second.at_ms)} ${y(here).toFixed(1)}h0`;
    });
    return svg("path", { d: steps.join(""), class: `line series-${number}` });
  });
  const names = lines.map(([name]) => name);
  const picture = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": names.join(", ") }, ...grid, ...ends, ...paths);
  return h("div", "chart", picture, h("div", "legend", names.map((name, number) => h("span", `series-${number}`, name))));
}
