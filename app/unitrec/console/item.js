// One item: its ratings, similar items, audience and availability.

import { answerPanel } from "./answers.js";
import { pathOf } from "./api.js";
import { h } from "./dom.js";
import { count, day, decimal, nameOf, number } from "./format.js";
import {
  card,
  chips,
  complain,
  heading,
  itemLink,
  link,
  note,
  pages,
  row,
  toast,
} from "./widgets.js";

const MAX_RATINGS = 10_000;

export async function itemView(api, id) {
  const [item, { models }] = await Promise.all([api.get(pathOf("items", id)), api.get("models")]);
  const personal = models.find(({ model }) => model === "personal");
  const best = personal?.version ? personal : (models.find((fit) => fit.version) ?? models[0]);
  const about = [item.title && h("span", item.item), chips(item.tags)];
  return [
    heading(nameOf(item), about, availability(api, item)),
    h("div.columns", ratings(api, id), similar(api, id, personal), audience(api, id, best)),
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

function ratings(api, item) {
  const summary = h("span");
  let all;
  async function read() {
    const page = await api.get("ratings", { item, limit: MAX_RATINGS });
    const { length } = page.ratings;
    const mean = page.ratings.reduce((sum, { rating }) => sum + rating, 0) / length;
    const counted = (page.next_cursor ? "The first " : "") + count(length, "rating");
    summary.textContent = length ? `${counted}, ${decimal(mean)} on average.` : `${counted}.`;
    return page.ratings.sort((a, b) => Date.parse(b.timestamp) - Date.parse(a.timestamp));
  }
  const show = ({ user, rating, timestamp }) =>
    row(link("users", user), [h("span.note", day(timestamp)), number(rating)]);
  const list = pages(api, async () => (all ??= await read()), show, "Nobody has rated it yet.");
  return card("Ratings", summary, list.element);
}

const ranking = (rows, empty) => (rows.length ? h("ol.rows", rows) : note(empty));

function similar(api, item, fit) {
  if (!fit) return card("Similar items", "These need personal. Add it to UNITREC_MODELS.");
  const list = answerPanel(api, fit, async (signal) => {
    const { items } = await api.query("similar", { item }, signal);
    const rows = items.map((each) => row(itemLink(each), decimal(each.similarity)));
    return ranking(rows, "None yet: that takes ratings.");
  });
  return card("Similar items", "By similarity, from personal.", list.element);
}

function audience(api, item, fit) {
  const list = answerPanel(api, fit, async (signal) => {
    const { users } = await api.query("audience", { item, model: fit.model }, signal);
    const rows = users.map(({ user, rating }) => row(link("users", user), decimal(rating)));
    return ranking(rows, "Nobody is left to recommend it to.");
  });
  return card("Audience", `Who would rate it highest, by ${fit.model}.`, list.element);
}
