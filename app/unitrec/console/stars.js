// The control for giving a rating: stars where the scale suits them, and else a number.

import { h } from "./dom.js";
import { number } from "./format.js";
import { singleClick } from "./widgets.js";

export const MAX_STARS = 10;
const MOVES = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 };

/** `value` is the present rating, if there is one. `rate` is called with a new one. */
export function ratingControl(scale, name, value, rate) {
  const { min, max } = scale;
  const starry = [0, 0.5, 1].includes(min) && Number.isInteger(max) && max > 1 && max <= MAX_STARS;
  return (starry ? stars : numberField)(scale, name, value, rate);
}

/** One tab stop: the arrow keys choose, and Enter or Space rates. */
function stars({ min, max }, name, value, rate) {
  const step = min === 0.5 ? 0.5 : 1;
  const values = Array.from({ length: (max - min) / step + 1 }, (_, at) => min + at * step);
  const buttons = values.map((each) => {
    const attributes = {
      "aria-label": `Rate ${name} ${each}`,
      "aria-pressed": String(each === value),
      title: each,
      onclick: singleClick(() => rate(each)),
      onpointerenter: () => light(each),
      onfocus: () => choose(each),
    };
    if (each === 0) return h("button.zero", attributes, "0");
    return h(step === 1 ? "button" : `button.${each % 1 ? "left" : "right"}`, attributes);
  });
  function light(upTo) {
    buttons.forEach((button, at) => button.classList.toggle("lit", values[at] <= upTo));
  }
  function choose(chosen) {
    const stop = Math.max(
      0,
      values.findLastIndex((each) => each <= chosen),
    );
    buttons.forEach((button, at) => (button.tabIndex = at === stop ? 0 : -1));
    light(chosen);
  }
  function onkeydown(event) {
    if (!MOVES[event.key]) return;
    event.preventDefault();
    buttons[buttons.indexOf(event.target) + MOVES[event.key]]?.focus();
  }
  choose(value);
  const events = { onkeydown, onpointerleave: () => light(value), onfocusout: () => light(value) };
  const label = value === undefined ? `Rate ${name}` : `${name}, rated ${number(value)}`;
  const selector = max > 5 ? "div.stars.many" : "div.stars";
  return h(selector, { role: "toolbar", "aria-label": label, ...events }, buttons);
}

function numberField({ min, max }, name, value, rate) {
  const limits = { type: "number", step: "any", min, max, required: true };
  const placeholder = min === undefined ? "above 0" : `${number(min)} to ${number(max)}`;
  const input = h("input", { ...limits, value, placeholder, "aria-label": `Rating of ${name}` });
  function onsubmit(event) {
    event.preventDefault();
    rate(input.valueAsNumber);
  }
  return h(
    "form.amount",
    { onsubmit },
    input,
    h("button", { "aria-label": `Rate ${name}` }, "Rate"),
  );
}
