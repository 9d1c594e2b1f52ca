// The card that lists a user's ratings and events, and finds other items to add to them.

import { pathOf } from "./api.js";
import { fill, h } from "./dom.js";
import { count, moment, number } from "./format.js";
import { searchBox } from "./search.js";
import { card, itemLink, itemRow, note, pages, panel } from "./widgets.js";

const MATCHES = 10;

export function timelineCard(api, history) {
  const [input, summary] = [searchBox("Find an item to add", { oninput }), h("span")];
  const known = new Map(); // listings of feedback have no titles, so each is fetched when shown
  function describe(item) {
    const fetched = () =>
      api.get(pathOf("items", item)).catch(() => known.delete(item) && { item });
    if (!known.has(item)) known.set(item, fetched());
    return known.get(item);
  }
  async function show(entry) {
    const item = await describe(entry.item);
    return entry.type ? eventRow(history, item, entry) : ratingRow(history, item, itemLink(item));
  }
  const past = pages(api, () => history.timeline, show, "Nothing yet.");
  const found = panel(api, (signal) => matches(api, history, input.value.trim(), signal));
  function oninput() {
    past.element.hidden = Boolean(input.value.trim());
    found.load();
  }
  history.addEventListener("change", ({ detail: added }) => {
    if (added) past.turnTo(0);
    else past.load();
    found.load();
    fill(summary, summarised(history));
  });
  fill(summary, summarised(history));
  return card("Timeline", summary, input, found.element, past.element);
}

function summarised({ events, hasOlderEvents, ratings }) {
  const counts = [
    events.length && (hasOlderEvents ? "The latest " : "") + count(events.length, "event"),
    ratings.size && count(ratings.size, "rating"),
  ];
  return `${counts.filter(Boolean).join(" and ") || "Ratings and events"}, newest first.`;
}

async function matches(api, history, q, signal) {
  if (!q) return null;
  const { items } = await api.get("items", { q, limit: MATCHES }, signal);
  if (!items.length) return note(`No items match “${q}”.`);
  return h(
    "ul.rows",
    items.map((item) => ratingRow(history, item, history.clickable(item))),
  );
}

function ratingRow(history, item, name) {
  const rated = history.ratings.get(item.item);
  const controls = h("div.line", history.stars(item), rated && history.ratingRemover(item));
  return itemRow(
    item,
    name,
    rated && number(rated.rating),
    rated && note(moment(rated.timestamp)),
    controls,
  );
}

function eventRow(history, item, { type, value, timestamp }) {
  const deed = h("span.chip", type, value !== 1 && ` × ${number(value)}`);
  const controls = h("div.line", deed, history.eventRemover(item, type));
  return itemRow(item, itemLink(item), null, note(moment(timestamp)), controls);
}
