// The pieces that the views share.

import { Problem } from "./api.js";
import { fill, h } from "./dom.js";
import { nameOf, number } from "./format.js";

const PAGE = 10;
const TOAST_MS = 4_000;

export const addressOf = (kind, id) => `#/${kind}?${new URLSearchParams({ id })}`;

export const link = (kind, id, text = id) =>
  h("a.name", { href: addressOf(kind, id), dir: "auto" }, text);

export const itemLink = (item) => link("items", item.item, nameOf(item));

export const note = (...text) => h("p.note", ...text);

export const chips = (labels) =>
  h(
    "span.chips",
    labels.map((label) => h("span.chip", label)),
  );

export const features = (user) =>
  chips(Object.entries(user.features).map(([name, value]) => `${name}: ${value}`));

export const ranking = (rows, empty) => (rows.length ? h("ol.rows", rows) : note(empty));

export const heading = (title, below, beside) =>
  h("div.heading", h("div", h("h1", title), h("div.below", below)), beside);

export const card = (title, about, ...content) =>
  h("section.card", { "aria-label": title }, h("header", h("h2", title), note(about)), content);

/** A line of a list: a name and a figure, with details under them. */
export const row = (name, figure, ...details) =>
  h("li", h("div.line", name, h("span.figure", figure)), details);

/** The same, beside the item's picture if it has one. */
export const itemRow = (item, name, figure, ...details) =>
  h("li.item", picture(item), h("div", h("div.line", name, h("span.figure", figure)), details));

/** From the attribute `image`: an http or https URL, or one of the console's own files. */
export function picture({ attributes }) {
  const src = [attributes?.image].flat()[0];
  if (!/^(https?:\/\/|console\/\w+\.svg(#|$))/i.test(src)) return null;
  const onerror = ({ target }) => target.classList.add("broken");
  return h("img.picture", {
    alt: "",
    loading: "lazy",
    referrerpolicy: "no-referrer",
    onerror,
    src,
  });
}

/** By the second click of a double click, another item may have moved under the pointer. */
export const singleClick = (act) => (event) => event.detail < 2 && act();

/** `choices` are values, or pairs of a value and its label. */
export function menu(attributes, choices, chosen) {
  const option = ([value, label = value]) =>
    h("option", { value, selected: value === chosen }, label);
  return h(
    "select",
    attributes,
    choices.map((choice) => option([choice].flat())),
  );
}

export const suggestions = (id, values) =>
  h(
    "datalist",
    { id },
    [...values].map((value) => h("option", { value })),
  );

export function table(columns, rows) {
  const cell = (content, at) => h("td", { "data-column": columns[at] }, content);
  const head = h(
    "tr",
    columns.map((name) => h("th", { scope: "col" }, name)),
  );
  return h(
    "table",
    h("thead", head),
    h(
      "tbody",
      rows.map((cells) => h("tr", cells.map(cell))),
    ),
  );
}

/** The error in words, or nothing if the work was only overtaken. */
export function failure(error, retry, label = "Try again") {
  if (error.name === "AbortError") return null;
  if (!(error instanceof Problem)) reportError(error);
  const again = retry && h("button", { onclick: retry }, label);
  return h("div.failure", { role: "alert" }, h("span", error.message), again);
}

/** A part of the page that shows what the latest call of its `load` produced. */
export function panel(api, produce) {
  const [element, turn] = [h("div.panel", note("Loading…")), api.turns()];
  async function load() {
    const signal = turn();
    element.ariaBusy = "true";
    const content = await produce(signal).catch((error) => failure(error, load));
    if (signal.aborted) return;
    element.ariaBusy = "false";
    fill(element, content);
  }
  load();
  return { element, load };
}

/** `back` and `next` are what `turnTo` is given, or null where there is no such page. */
export function pager(turnTo, back, next, range) {
  const step = (label, target) =>
    h("button", { disabled: target === null, onclick: () => turnTo(target) }, label);
  const needed = back !== null || next !== null;
  return needed && h("div.pager", range, step("Back", back), step("Next", next));
}

/** A panel of a long list, a page at a time. `rows()` gives them all; `show` draws one. */
export function pages(api, rows, show, empty) {
  let start = 0;
  const list = panel(api, async () => {
    const all = await rows();
    if (!all.length) return note(empty);
    while (start >= all.length) start -= PAGE;
    const [from, to] = [start, Math.min(start + PAGE, all.length)];
    const lines = await Promise.all(all.slice(from, to).map(show));
    const range = note(`${number(from + 1)}–${number(to)} of ${number(all.length)}`);
    const [back, next] = [from > 0 ? from - PAGE : null, to < all.length ? to : null];
    return [h("ul.rows", lines), pager(turnTo, back, next, range)];
  });
  function turnTo(target) {
    start = target;
    list.load();
  }
  return { ...list, turnTo };
}

export function toast(text) {
  const message = h("div", text);
  fill(document.querySelector("#toast"), message);
  setTimeout(() => message.remove(), TOAST_MS);
}

/** A refused action. It stays until it is dismissed, or another message comes. */
export function complain(error) {
  const message = failure(error);
  if (!message) return;
  message.append(h("button", { onclick: () => message.remove() }, "Dismiss"));
  fill(document.querySelector("#toast"), message);
}
