// One item: its attributes, feedback, similar items, audience and availability.

import { pathOf } from "./api.js";
import { attributesCard } from "./attributes.js";
import { fill, h } from "./dom.js";
import { someTypes } from "./events.js";
import { answerPanel, readFits } from "./fits.js";
import { count, day, decimal, nameOf, newestFirst, number } from "./format.js";
import {
  card,
  chips,
  complain,
  heading,
  itemLink,
  itemRow,
  link,
  pages,
  picture,
  ranking,
  row,
  toast,
} from "./widgets.js";

const MAX_ROWS = 10_000;

export async function itemView(api, id) {
  const [item, stats, types, fits] = await Promise.all([
    api.get(pathOf("items", id)),
    api.get("stats"),
    someTypes(api),
    readFits(api),
  ]);
  const relating = types.length ? (fits.next ?? fits.personal) : (fits.personal ?? fits.next);
  const predicting = [fits.personal, fits.lli, fits.lli3d].filter(Boolean);
  const best = predicting.find((fit) => fit.version) ?? predicting[0];
  const [about, portrait] = [
    [item.title && h("span", item.item), chips(item.tags)],
    h("div", picture(item)),
  ];
  return [
    h("div.portrait", portrait, heading(nameOf(item), about, availability(api, item))),
    h(
      "div.columns.item-cards",
      attributesCard(api, item, (saved) => fill(portrait, picture(saved))),
      similar(api, id, relating),
      stats.events > 0 && events(api, id),
      stats.ratings > 0 && [ratings(api, id), best && audience(api, id, best)],
    ),
  ];
}

function availability(api, item) {
  let stored = item.available;
  const input = h("input", { type: "checkbox", role: "switch", checked: stored, onchange });
  async function onchange() {
    try {
      const body = { available: input.checked };
      stored = (await api.write("PUT", pathOf("items", item.item), { body })).available;
      toast(`${nameOf(item)} ${stored ? "can be" : "will not be"} recommended.`);
    } catch (error) {
      input.checked = stored;
      complain(error);
    }
  }
  return h("label.switch", "Available", input);
}

/** The item's "ratings" or "events". `figure` draws one, and `summarise` describes them all. */
function feedbackCard(api, item, kind, title, figure, summarise) {
  const summary = h("span");
  let all;
  async function read() {
    const page = await api.get(kind, { item, limit: MAX_ROWS });
    const counted =
      (page.next_cursor ? "The first " : "") + count(page[kind].length, kind.slice(0, -1));
    summary.textContent = page[kind].length ? `${counted}${summarise(page[kind])}.` : `${counted}.`;
    return page[kind].sort(newestFirst);
  }
  const show = (each) =>
    row(link("users", each.user), [h("span.note", day(each.timestamp)), figure(each)]);
  const list = pages(api, async () => (all ??= await read()), show, "None yet.");
  return card(title, summary, list.element);
}

function ratings(api, item) {
  const mean = (all) => all.reduce((sum, { rating }) => sum + rating, 0) / all.length;
  const summarise = (all) => `, ${decimal(mean(all))} on average`;
  return feedbackCard(api, item, "ratings", "Ratings", ({ rating }) => number(rating), summarise);
}

function events(api, item) {
  const summarise = (all) => ` by ${count(new Set(all.map(({ user }) => user)).size, "user")}`;
  return feedbackCard(api, item, "events", "Events", ({ type }) => h("span.chip", type), summarise);
}

function similar(api, item, fit) {
  if (!fit) return card("Similar items", "These need personal or next. Add one to UNITREC_MODELS.");
  const list = answerPanel(api, fit, async (signal) => {
    const { items } = await api.query("similar", { item, model: fit.model, details: true }, signal);
    const rows = items.map((each) => itemRow(each, itemLink(each), decimal(each.similarity)));
    return ranking(rows, "None yet.");
  });
  return card("Similar items", `By similarity, from ${fit.model}.`, list.element);
}

function audience(api, item, fit) {
  const list = answerPanel(api, fit, async (signal) => {
    const { users } = await api.query("audience", { item, model: fit.model }, signal);
    const rows = users.map(({ user, rating }) => row(link("users", user), decimal(rating)));
    return ranking(rows, "Nobody is left to recommend it to.");
  });
  return card("Audience", `Who would rate it highest, by ${fit.model}.`, list.element);
}
